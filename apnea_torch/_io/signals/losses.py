"""Refusing a reading of a table's times that would throw away a large share of its rows.

Sorting and merging are harmless while they lose nothing: rows that repeat others, or several rows
in every second. Anything else means that the times were misread.
"""

import numpy as np
from numpy.typing import NDArray

from apnea_torch._errors import InputError
from apnea_torch._io.tables.table import Table
from apnea_torch._io.tables.text import numbers

_MOST_LOST = 0.05
_FEW_ROWS = 60  # A footer, or a clock that was corrected, in however short a table.
_MOST_COPIES = 4  # Of a whole table, in one file.
_CROWD = 4  # Times the usual number of rows to a stamp.


def check_losses(
    table: Table, rows: NDArray[np.intp], times: NDArray[np.float64], column: int
) -> None:
    """`rows` are those with a time, in the order in which time mostly runs forward."""
    allowed = max(_FEW_ROWS, _MOST_LOST * len(table.lines))
    if len(table.lines) - len(rows) <= allowed and np.all(np.diff(times) > 0):
        return
    for lost, cause in (
        (_untimed(table, rows), "have no time"),
        (_overwritten(table, rows, times), "return to times that earlier rows already have"),
        (_stuck(rows, times), "share one time with many others"),
    ):
        if len(lost) > allowed and len(lost := _with_readings(table, lost, column)) > allowed:
            raise InputError(
                f"{table.path}, line {table.lines[lost.min()]}: {len(lost):,} of its "
                f"{len(table.lines):,} rows {cause}, and would be lost. Give every row its whole "
                "time, with hours, minutes and seconds, and keep one recording a file."
            )


def _untimed(table: Table, rows: NDArray[np.intp]) -> NDArray[np.intp]:
    """Long runs of rows with no time. A table may stamp only every few rows."""
    edges = np.concatenate([[-1], np.sort(rows), [len(table.lines)]])
    runs = np.diff(edges)
    long = np.flatnonzero(runs > _CROWD * np.median(runs))
    return np.concatenate([rows[:0], *(np.arange(edges[i] + 1, edges[i + 1]) for i in long)])


def _overwritten(
    table: Table, rows: NDArray[np.intp], times: NDArray[np.float64]
) -> NDArray[np.intp]:
    """Rows that go back to a time that is taken, unless they are plain repeats."""
    order = np.argsort(times, kind="stable")
    taken = np.zeros(len(times), np.bool_)
    taken[order[1:]] = np.diff(times[order]) == 0
    again = taken & (times < np.maximum.accumulate(times))
    if not again.any() or again.mean() > 1 - 1 / _MOST_COPIES:
        return rows[again]
    contents = list(zip(*table.columns, strict=True))
    seen = {contents[row] for row in rows[~again].tolist()}
    return np.array([row for row in rows[again].tolist() if contents[row] not in seen], np.intp)


def _stuck(rows: NDArray[np.intp], times: NDArray[np.float64]) -> NDArray[np.intp]:
    """Rows written while the clock stood still."""
    _, stamp, counts = np.unique(times, return_inverse=True, return_counts=True)
    # Of two middle counts the lower, lest a clock that stuck at once pass for the usual.
    usual = np.quantile(counts, 0.5, method="lower")
    return rows[counts[stamp] > max(_CROWD * usual, _FEW_ROWS / 4)]


def _with_readings(table: Table, rows: NDArray[np.intp], column: int) -> NDArray[np.intp]:
    """Those of the rows that may hold a saturation, in percent or as a fraction."""
    holding = np.zeros(len(rows), np.bool_)
    for index, cells in enumerate(table.columns):
        if index != column:
            values = numbers(cells)[rows]
            holding |= ((values >= 50) & (values <= 100)) | ((values >= 0.5) & (values < 1))
    return rows[holding]
