"""The false lows that a slipping probe leaves on its way into and out of a dropout."""

import numpy as np
from numpy.typing import NDArray

from apnea_torch._detectors.desaturation.dips import Signal, bridged

_LOW = 3.0  # points under the night's median
_SPAN = 4  # seconds over which a fall's steepness is measured
_STEEP, _IMPOSSIBLE = 4.0, 12.0  # points in that span
_LONGEST = 120  # seconds; a low that lasts longer is believed


def slipped(spo2: Signal) -> NDArray[np.bool_]:
    """The seconds of a brief low that no sleeper's blood was seen to fall to.

    It starts with the signal, or falls steeply and ends in a dropout, or falls faster than blood
    can. A slow fall is real, whatever becomes of the signal afterwards.
    """
    slips = np.zeros(len(spo2), bool)
    if not np.isfinite(spo2).any():
        return slips
    held = bridged(spo2)
    low = held < np.nanmedian(spo2) - _LOW
    padded = np.pad(held, (_SPAN, 0), constant_values=np.nan)
    fall = np.fmax.reduce([padded[shift:][: len(held)] for shift in range(_SPAN)]) - held
    absent = np.pad(np.isnan(spo2), 1, constant_values=True)  # second t is at t + 1

    for first, end in np.flatnonzero(np.diff(low, prepend=False, append=False)).reshape(-1, 2):
        if np.isnan(padded[first + _SPAN - 1]):
            slips[first:end] = _settling(held[first:end])
        tail = max(first, end - _LONGEST)
        dropout_follows = np.logical_or.accumulate(absent[tail + 2 : end + 2][::-1])[::-1]
        plunges = fall[tail:end] >= np.where(dropout_follows, _STEEP, _IMPOSSIBLE)
        if plunges.any():
            slips[tail + max(int(plunges.argmax()) - _SPAN + 1, 0) : end] = True
    return slips


def _settling(low: Signal) -> NDArray[np.bool_]:
    """Of a low that comes out of a dropout: all of a brief one, and a long one's climb."""
    if len(low) <= _LONGEST:
        return np.ones(len(low), bool)
    return np.logical_and.accumulate(low < np.median(low) - _LOW) & (np.arange(len(low)) < _LONGEST)
