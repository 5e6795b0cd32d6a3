"""Logs whose cells name themselves, as Masimo's do: `03/14/24 23:30:00 SPO2=096% BPM=064`."""

import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

from apnea_torch._io.tables.table import Table, top_lines

_CELL = re.compile(r"(?<![^\s,;|\"])([^\W\d][\w%/]{0,30}) ?= *([^\s,;|=\"]*)(?![^\s,;|\"])")
_CLOCK_TIME = re.compile(r"\d[:.]\d\d[:.]\d\d")
_LONGEST_LINE = 1000
_MOST_COLUMNS = 64


def tagged_names(lines: Sequence[str]) -> list[str]:
    """The names of the cells, if most lines are a time and named cells; else none."""
    filled = [line[:_LONGEST_LINE] for line in lines if line.strip(' \t,;|"')]
    rows = [dict(_CELL.findall(line)) for line in filled if _CLOCK_TIME.search(line)]
    counts = Counter(name for row in rows for name in row)
    # A garbled line must not make a column.
    return [name for name, n in counts.most_common(_MOST_COLUMNS) if 2 * n > len(filled)]


def read_tagged(path: Path, text: str) -> Table:
    """A column `time` for what precedes the first cell, and a column for each name."""
    names = tagged_names(top_lines(text))
    stamps, lines = [], []
    columns: dict[str, list[str]] = {name: [] for name in names}
    for number, whole in enumerate(text.split("\n"), 1):
        if not (line := whole[:_LONGEST_LINE].strip(' \t,;|"')):
            continue
        first = _CELL.search(line)
        stamps.append(re.sub(r'[\t;|"]|,(?!\d+\W*$)', " ", line[: first and first.start()]).strip())
        lines.append(number)
        cells = dict(_CELL.findall(line))
        for name, column in columns.items():
            column.append(cells.get(name, ""))
    return Table(path, ["time", *names], [stamps, *columns.values()], lines, " ")
