"""Events an hour, and what they mean."""

from bisect import bisect_right
from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray

from apnea_torch._night import Event, Night

SEVERITIES = ("normal", "mild", "moderate", "severe")
SEVERITY_BOUNDS = (5.0, 15.0, 30.0)


def severity(ahi: float) -> str:
    return SEVERITIES[bisect_right(SEVERITY_BOUNDS, ahi)]


def counted_seconds(night: Night) -> NDArray[np.bool_]:
    """The seconds that an index divides by: valid signal, and asleep where sleep was staged."""
    valid = np.isfinite(night.spo2)
    return valid if night.asleep is None else valid & night.asleep


def touching(events: Iterable[Event], seconds: NDArray[np.bool_]) -> list[Event]:
    """The events that overlap at least one of the marked seconds."""
    return [e for e in events if seconds[max(int(e.onset), 0) : max(int(e.end) + 1, 0)].any()]


def reference_ahi(night: Night) -> float | None:
    """Scored events per hour of sleep, or of valid signal where sleep was not staged."""
    seconds = np.isfinite(night.spo2) if night.asleep is None else night.asleep
    if not night.scored or not seconds.any():
        return None
    return 3600 * len(touching(night.events, seconds)) / int(seconds.sum())
