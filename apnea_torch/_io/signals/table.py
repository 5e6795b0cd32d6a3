"""Oximeter exports: any table with a time or a stated rate, and a column of SpO2."""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from apnea_torch._errors import InputError
from apnea_torch._io.containers.samples import Samples, to_datetime
from apnea_torch._io.limits import check_sampling
from apnea_torch._io.signals.timeline import put_in_order
from apnea_torch._io.signals.trace import Trace, choose, is_saturation, looks_like_saturation
from apnea_torch._io.tables.stamps import ELAPSED, Clock, DateOrder, parse_stamps
from apnea_torch._io.tables.table import (
    Layout,
    Table,
    column_key,
    find_header,
    find_rows,
    read_table,
    top_lines,
)
from apnea_torch._io.tables.text import listing, number, numbers, read_text, words
from apnea_torch._io.tables.time_columns import DATE, UNIT_SUFFIX, read_times, unreadable_time

_TIME = re.compile(
    r"(local|clock|sample|elapsed|relative|unix|epoch|utc|date|dateand|iso)?"
    r"(time|timestamp|elapsed|t|uhrzeit|zeit|zeitstempel|heure|temps|hora|tiempo|tempo|ora|tijd"
    r"|时间|時間|時刻|시간|время)(utc|local|iso|elapsed|unix)?"
    + UNIT_SUFFIX
    + "|sec|secs|seconds?|unix"
)
_RATE = re.compile(r"fs|sampl(e|ing) ?(rate|frequency)( hz)?")
_GARBLED = re.compile(r"\b\d\d")  # Unlike `--` or a repeated `SpO2`, it may hold a reading.
_MOST_UNREADABLE = 0.02


def is_signal_column(name: str) -> bool:
    key = column_key(name)
    return bool(is_saturation(name) or _TIME.fullmatch(key) or DATE.fullmatch(key))


def signal_layout(lines: Sequence[str], channel: str | None = None) -> Layout | None:
    def known(name: str) -> bool:
        return is_signal_column(name) or (channel is not None and words(name) == words(channel))

    return find_header(lines, known, least=2) or find_rows(lines)


def properties(title: Sequence[str]) -> dict[str, str]:
    """The `Key: value` lines above a table, as DOMINO and PhysioZoo write them."""
    pairs = (re.split(r"[:=]", line, maxsplit=1) for line in reversed(title))
    return {words(pair[0]): pair[1].strip(' \t,;"') for pair in pairs if len(pair) == 2}


def stated_rate(stated: dict[str, str]) -> float | None:
    rates = (number(v.lower().removesuffix("hz")) for k, v in stated.items() if _RATE.fullmatch(k))
    return next((rate for rate in rates if rate > 0), None)


def read_signal_table(path: Path, channel: str | None, date_order: DateOrder | None) -> Trace:
    text = read_text(path)
    lines = top_lines(text)
    layout = signal_layout(lines, channel)
    table = layout and read_table(path, text, layout)
    if not layout or not table or not table.lines:
        raise InputError(
            f"{path}: it holds no rows of SpO2 samples. "
            "Give EDF, BDF, WFDB, or a table with a time column and an SpO2 column."
        )
    stated = properties(lines[: layout.first_row])
    labels = _labels(table, stated, channel)
    notes: list[str] = []
    rows: NDArray[np.intp] | slice

    if (timing := _times(table, date_order)) is not None:
        seconds, clock, column = timing
        _check_readable(table, seconds, column, notes)
        timeline = put_in_order(table, seconds, clock, column)
        rows, period, times = timeline.rows, timeline.period, timeline.times
        origin, set_back = timeline.origin, timeline.set_back
        notes += timeline.notes
    else:
        period, origin, clock = _stated_timing(path, stated, date_order)
        table, rows = _with_empty_rows(table), slice(None)
        times, set_back = None, None

    def load(index: int) -> Samples:
        cells = table.columns[index]
        values = numbers(cells)
        missing = np.flatnonzero(np.isnan(values)).tolist()
        if odd := [row for row in missing if _GARBLED.search(cells[row])]:
            where = f"{labels[index]!r}, the first on line {table.lines[odd[0]]}"
            notes.append(f"Took {len(odd)} cells that are not numbers as no signal in {where}.")
        return Samples(values[rows], period, times)

    check_sampling(path, period, len(table.lines) if times is None else 0)
    chosen = channel or _unnamed_channel(table, labels, notes)
    label, spo2, choices = choose(path, labels, [""] * len(labels), chosen, load)
    start = to_datetime(origin) if clock.basis == "date" else None
    return Trace(spo2, label, origin, clock, start, (*notes, *choices), set_back)


def _labels(table: Table, stated: dict[str, str], channel: str | None) -> list[str]:
    """Column labels. An unknown line above the rows may name the patient, so it is not shown."""
    named = channel is not None and words(channel) in map(words, table.names)
    if named or any(map(is_signal_column, table.names)):
        return [name or f"column {i + 1}" for i, name in enumerate(table.names)]
    labels = [f"column {i + 1}" for i in range(len(table.names))]
    if "signal type" in stated:
        labels[-1] = stated["signal type"].removesuffix("_Type")
    elif len(labels) == 1 and "oxi" in words(stated.get("type", "")):
        labels[-1] = "SpO2"
    return labels


def _unnamed_channel(table: Table, labels: list[str], notes: list[str]) -> str | None:
    """Where no column has a known name, the only one whose values can be a saturation."""
    if not all(label.startswith("column ") for label in labels):
        return None
    fitting = [
        label
        for label, name, cells in zip(labels, table.names, table.columns, strict=True)
        if not re.search(r"puls|heart|temp|\b(hr|pr|bpm)\b", words(name))
        and looks_like_saturation(_as_percent(numbers(cells)))
    ]
    if len(fitting) != 1:
        raise InputError(
            f"{table.path}: no column is named like SpO2, and by their values it could be "
            f"{listing(fitting)}. Name it with the channel option, as in 'column 2'."
        )
    notes.append(f"No column is named like SpO2; read {fitting[0]}, by its values.")
    return fitting[0]


def _as_percent(values: NDArray[np.float64]) -> NDArray[np.float64]:
    return (
        values * 100 if np.any((values > 0) & (values < 1)) and not np.any(values > 1) else values
    )


def _times(
    table: Table, date_order: DateOrder | None
) -> tuple[NDArray[np.float64], Clock, int] | None:
    """Each row's time, its clock and its column, from the column that tells the most."""
    dates, columns = table.find(DATE), table.find(_TIME)
    if not columns:
        middle = len(table.lines) // 2
        stamps = (parse_stamps([cells[middle]]) for cells in table.columns)
        # A date with dots also reads as a time, which the next column then shows it is not.
        columns = [i for i, (seconds, _) in enumerate(stamps) if np.isfinite(seconds[0])][:2][-1:]
        if columns == [1] and re.fullmatch(r"\d+([-/.])\w+\1\d+", table.columns[0][middle].strip()):
            dates = [0]
    if not columns:
        return None
    readings = [(*read_times(table, c, date_order, next(iter(dates), None)), c) for c in columns]
    readable = [r for r in readings if np.isfinite(r[0]).mean() > 0.5] or readings
    # Unix time and stamps with a zone run on when the clocks change.
    seconds, clock, column = max(
        readable, key=lambda r: (r[1].utc_offset is not None, r[1].basis != "elapsed")
    )
    for wall, wall_clock, _ in readable:
        if clock.utc_offset == 0 and wall_clock.utc_offset is None and wall_clock is not ELAPSED:
            both = np.isfinite(wall - seconds)
            # The zone is what is left of the difference once whole days are taken out.
            ahead = ((wall - seconds)[both][:1].sum() + 11 * 3600) % 86_400 - 11 * 3600
            ahead = 900 * round(ahead / 900)
            return seconds + ahead, Clock("date", ahead), column
    return seconds, clock, column


def _check_readable(
    table: Table, seconds: NDArray[np.float64], column: int, notes: list[str]
) -> None:
    """Let footers, repeated headers and a cut-off last row go, but not a misread column."""
    unreadable = np.flatnonzero(np.isnan(seconds)).tolist()
    timelike = [row for row in unreadable if re.search(r"\d", table.columns[column][row])]
    if len(timelike) > max(2, _MOST_UNREADABLE * len(seconds)):
        raise unreadable_time(table, timelike[len(timelike) // 2], column)
    if len(seconds) - len(unreadable) < 2:
        raise InputError(f"{table.path}: fewer than two rows have a time. Export the whole night.")
    if unreadable:
        notes.append(
            f"Left out {len(unreadable)} rows with no readable time, "
            f"the first on line {table.lines[unreadable[0]]}."
        )


def _stated_timing(
    path: Path, stated: dict[str, str], date_order: DateOrder | None
) -> tuple[float, float, Clock]:
    """Period, origin and clock of a table without times."""
    if (rate := stated_rate(stated)) is None:
        raise InputError(
            f"{path}: it has no time column and states no sampling rate, so it is no SpO2 table. "
            "Add a column 'time', or a first line such as 'Sample Rate: 1'."
        )
    (origin,), clock = parse_stamps([stated.get("start time", "")], date_order)
    return (1 / rate, float(origin), clock) if np.isfinite(origin) else (1 / rate, 0.0, ELAPSED)


def _with_empty_rows(table: Table) -> Table:
    """Without times, a blank line is a sample with no signal, unless every other line is blank."""
    steps = np.diff(table.lines)
    if not len(steps) or steps.min() > 1 or steps.max() == 1:
        return table
    lines = range(table.lines[0], table.lines[-1] + 1)
    filled = [dict(zip(table.lines, cells, strict=True)) for cells in table.columns]
    return replace(table, lines=lines, columns=[[f.get(n, "") for n in lines] for f in filled])
