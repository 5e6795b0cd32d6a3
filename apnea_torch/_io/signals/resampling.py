"""Samples at any rate to one value a second, NaN where there is no signal.

Nothing is filtered and nothing is padded, so neither the ends nor a dropout can make a dip.
"""

import math

import numpy as np
from numpy.typing import NDArray

LOWEST, HIGHEST = 25.0, 101.0  # Outside them lie the codes for no signal: -1, 0, 127, 255, ...
_CLIFF = 20.0
_EARLY = 1e-4  # Seconds by which rounding may put a sample before its second.


def to_percent(values: NDArray[np.floating]) -> NDArray[np.float32]:
    """Saturations in percent, from percent or fractions, with NaN for every other value."""
    valid = (values >= LOWEST) & (values < HIGHEST)
    if valid.sum() < 0.01 * len(values):
        fractions = (values >= LOWEST / 100) & (values < HIGHEST / 100)
        # Zeros and ones alone are a status channel, and a low constant is a dropout.
        if (
            fractions.sum() > valid.sum()
            and values[fractions].min() < 0.999
            and np.median(values[fractions]) > 0.6
        ):
            values, valid = np.where(fractions, values, 0) * 100, fractions
    return np.where(valid, np.minimum(values, 100), np.nan).astype(np.float32)


def to_one_hertz(
    values: NDArray[np.float32], period: float, times: NDArray[np.float64] | None = None
) -> NDArray[np.float32]:
    """Resample `values`, which are `period` apart, or at the ascending `times` from 0."""
    rate = 1 / period
    if times is not None and np.array_equal(times, np.arange(len(times)) * period):
        times = None
    if times is None and abs(rate - round(rate)) < 1e-9:
        spo2 = values.copy() if round(rate) == 1 else _regular_medians(values, round(rate))
    else:
        if times is None:
            times = (np.arange(len(values)) * period).astype(np.float64)
        spo2 = _medians(values, times) if period < 0.9 else _interpolated(values, times, period)
    return _without_cliffs(spo2)


def _regular_medians(values: NDArray[np.float32], rate: int) -> NDArray[np.float32]:
    rows = np.pad(values, (0, -len(values) % rate), constant_values=np.nan).reshape(-1, rate)
    rows.sort(axis=1)
    starts = np.arange(len(rows)) * rate
    return _middle(rows.ravel(), starts, np.isfinite(rows).sum(axis=1), np.full(len(rows), rate))


def _medians(values: NDArray[np.float32], times: NDArray[np.float64]) -> NDArray[np.float32]:
    seconds = (times + _EARLY).astype(np.int64)
    total = np.bincount(seconds)
    valid = np.bincount(seconds[np.isfinite(values)], minlength=len(total))
    return _middle(values[np.lexsort((values, seconds))], total.cumsum() - total, valid, total)


def _middle(
    ordered: NDArray[np.float32],
    starts: NDArray[np.integer],
    valid: NDArray[np.integer],
    total: NDArray[np.integer],
) -> NDArray[np.float32]:
    """The median of each second's valid samples, where at least half of its samples are valid."""
    low, high = (ordered.take(starts + (valid - odd) // 2, mode="clip") for odd in (1, 0))
    median = (low + high) / 2
    return np.where((valid > 0) & (2 * valid >= total), median, np.nan).astype(np.float32)


def _interpolated(
    values: NDArray[np.float32], times: NDArray[np.float64], period: float
) -> NDArray[np.float32]:
    """Join neighbouring samples by lines. The last before a gap is held for its own period."""
    grid = np.arange(math.ceil(times[-1] + period - 0.5), dtype=np.float64)
    before = np.searchsorted(times, grid + _EARLY, side="right") - 1
    after = np.minimum(before + 1, len(times) - 1)
    since, step = grid - times[before], times[after] - times[before]
    joined = (step > 0) & (step <= 1.5 * period + _EARLY)
    rise = np.nan_to_num(values[after] - values[before]) * joined
    line = values[before] + rise * since / np.maximum(step, _EARLY)
    return np.where(joined | (since < period - 0.25), line, np.nan).astype(np.float32)


def _without_cliffs(spo2: NDArray[np.float32]) -> NDArray[np.float32]:
    """Drop a value that a recorder averaged from signal and dropout, as the 47 in 95, 47, 0."""
    before, middle, after = spo2[:-2], spo2[1:-1], spo2[2:]
    falling = np.isnan(after) & (before - middle > _CLIFF)
    rising = np.isnan(before) & (after - middle > _CLIFF)
    middle[falling | rising] = np.nan
    return spo2
