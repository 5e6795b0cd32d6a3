"""Which files of a folder are recordings, and which hold the labels of a recording."""

import os
import re
import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress
from datetime import datetime
from functools import lru_cache
from pathlib import Path

from apnea_torch._errors import InputError
from apnea_torch._io.containers.edf_layout import read_layout
from apnea_torch._io.containers.matlab import read_variable
from apnea_torch._io.containers.wfdb_header import record_files
from apnea_torch._io.formats import (
    EDF_SUFFIXES,
    LABELS_ONLY,
    Format,
    head_lines,
    identify,
    read_head,
)
from apnea_torch._io.limits import opening
from apnea_torch._io.signals.table import is_signal_column, properties, signal_layout, stated_rate
from apnea_torch._io.signals.trace import is_saturation

MANIFESTS = ("nights.csv", "nights.tsv", "nights.txt")

_STAGES = r"(sleep[-_ ]?)?(stages?|staging|profile)|hypnogram"
_LABEL_WORD = re.compile(
    r"(^|[-._ ]+)((flow[-_ ]|resp[-_ ]?)?events?|epochs?|flags|labels?|annotations?|annot|scoring"
    rf"|respevt|nsrr|profusion|eve|{_STAGES})(?=$| - )"
)
_SIGNAL_WORD = re.compile(r"(^|[-._ ]+)(spo2|sao2|sa2|sad|psg|signals?|oximetry)(?=$| - )")
_LABEL_SUFFIXES = (".csv", ".tsv", ".txt", ".xml", ".apn", ".arousal", *EDF_SUFFIXES)
# What UCDDB and ResMed keep beside a night's oximetry.
_COMPANION = re.compile(r"ucddb\d+_lifecard\.edf|\d{8}_\d{6}_(brp|pld)\.edf")
_RESMED = re.compile(r"(\d{8}_\d{6})_(sa2|sad|eve)\.edf")


def find_recordings(folder: str | Path) -> list[Path]:
    """The recordings in and below a folder, damaged ones included, in the order of their names."""
    files = list(walk(Path(folder)))
    headers = [path for path in files if path.suffix.lower() == ".hea"]
    parts: set[Path] = set()
    for header in headers:
        with suppress(InputError, OSError):
            parts.update(set(record_files(header)) - {header})
    return [path for path in files if path not in parts and _is_recording(path)]


def walk(folder: Path) -> Iterator[Path]:
    """Every file that is not hidden. Links to folders are followed, but each only once."""
    seen = set()

    def below(parent: Path) -> Iterator[Path]:
        with opening(parent):
            real = parent.resolve()
            entries = sorted(os.scandir(parent), key=lambda entry: entry.name)
        if real in seen:
            return
        seen.add(real)
        for entry in entries:
            if not entry.name.startswith((".", "~$", "__")):
                is_folder = os.path.isdir(entry)  # noqa: PTH112
                yield from below(Path(entry)) if is_folder else [Path(entry)]

    return below(folder)


def find_labels(recording: Path) -> list[Path]:
    """The annotation files that belong to a recording by their names, the surest first."""
    folder, stem = recording.parent, recording.stem.casefold()
    index = _index(folder)
    keys = dict.fromkeys((stem, recording.name.casefold(), _SIGNAL_WORD.sub("", stem)))
    names = [name for key in keys for name in index.get(key, ())]
    names += _near_resmed_events(recording, index)
    found = [folder / name for name in dict.fromkeys(names) if name != recording.name]
    if recording.suffix.lower() == ".mat":
        for name in _index(parent := folder.absolute().parent).get("/labels", ()):
            found += [path for path in [parent / name / recording.name] if path.exists()]
    return [path for path in found if path.parent != folder or _holds_labels(path)]


def names_stages(path: Path) -> bool:
    return re.search(rf"(^|[-._ ])({_STAGES})($| - )", path.stem.casefold()) is not None


def _is_our_output(name: str) -> bool:
    return name == "summary.csv" or name.endswith((".detected.csv", ".detected.edf"))


def _is_recording(path: Path) -> bool:
    name, suffix = path.name.casefold(), path.suffix.lower()
    if _is_our_output(name) or name in MANIFESTS or suffix == ".dat" or _COMPANION.match(name):
        return False
    expected = suffix in (*EDF_SUFFIXES, ".hea", ".csv", ".tsv")
    expected &= not _LABEL_WORD.search(path.stem.casefold())
    try:
        found = identify(path)
        if found is Format.EDF:
            return _has_signals(path)
        if suffix == ".mat":
            return path.parent.name.casefold() == "sat" or read_variable(path, "SAT") is not None
        if found is Format.TEXT and suffix not in EDF_SUFFIXES:
            return _is_signal_table(head_lines(read_head(path)), suffix, expected)
    except (InputError, OSError):
        return expected
    return expected and (found not in LABELS_ONLY or suffix in EDF_SUFFIXES)


def _has_signals(path: Path) -> bool:
    return bool(read_layout(path).signal_channels)


def _is_signal_table(lines: list[str], suffix: str, expected: bool) -> bool:
    """A table of something else, such as demographics, is passed over; wreckage is not."""
    if (layout := signal_layout(lines)) is None:
        separated = [line for line in lines if re.search("[,;\t]", line)]
        return expected and len(separated) < 2
    stated = properties(lines[: layout.first_row])
    if "signal type" in stated:
        return is_saturation(stated["signal type"])
    if suffix not in (".csv", ".tsv", ".txt", ".text", ".asc", ""):
        return False
    if any(map(is_saturation, layout.names)) or stated_rate(stated):
        return True
    timed = any(re.search(r"\d:\d\d:\d\d", line) for line in lines[layout.first_row :][:3])
    return expected and (timed or any(map(is_signal_column, layout.names)))


def _holds_labels(path: Path) -> bool:
    """A file named like labels is taken at its word, so that its faults are seen."""
    if _LABEL_WORD.search(path.stem.casefold()):
        return True
    try:
        found = identify(path)
        return not _has_signals(path) if found is Format.EDF else found in LABELS_ONLY
    except (InputError, OSError):
        return False


def _near_resmed_events(recording: Path, index: dict[str, list[str]]) -> list[str]:
    """ResMed opens a session's files some seconds apart, and names each by its own start."""

    def start(name: str) -> datetime | None:
        with suppress(ValueError):
            if match := _RESMED.fullmatch(name.casefold()):
                return datetime.strptime(match[1], "%Y%m%d_%H%M%S")
        return None

    if (ours := start(recording.name)) is None:
        return []
    starts = ((name, start(name)) for name in index.get("/eve", ()))
    return [name for name, at in starts if at and abs((at - ours).total_seconds()) <= 60]


def _index(folder: Path) -> dict[str, list[str]]:
    """A folder's possible label files, by the stem of the recording that each would belong to."""
    try:
        changed = folder.stat().st_mtime_ns
        # A batch asks once a night. A folder changed just now may change again within the tick.
        settled = time.time_ns() - changed > 2e9
        return (_cached_index if settled else _read_index)(folder.absolute(), changed)
    except OSError:
        return {}


def _read_index(folder: Path, _changed: int) -> dict[str, list[str]]:
    index = defaultdict(list)
    for name in sorted(os.listdir(folder)):  # noqa: PTH208
        for key in _keys(name.casefold()):
            index[key].append(name)
    return dict(index)


_cached_index = lru_cache(maxsize=8)(_read_index)


def _keys(name: str) -> list[str]:
    if name == "labels":
        return ["/labels"]
    if not name.endswith(_LABEL_SUFFIXES) or _is_our_output(name) or name in MANIFESTS:
        return []
    stem = name.rpartition(".")[0]
    return [stem, _LABEL_WORD.sub("", stem), *(["/eve"] if name.endswith("_eve.edf") else [])]
