"""One-to-one matching of detected events with scored ones."""

from collections.abc import Sequence

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import maximum_bipartite_matching

from apnea_torch._detectors.ahi import counted_seconds, touching
from apnea_torch._night import Event, Night

TOLERANCE = 15.0  # seconds; oximetry gives an event's time only to within the circulatory delay


def count_matches(scored: Sequence[Event], detected: Sequence[Event]) -> int:
    """The most pairs that can be made of events that overlap or lie within the tolerance."""
    if not scored or not detected:
        return 0
    a, b = (np.array([(e.onset, e.end) for e in events]) for events in (scored, detected))
    near = (a[:, :1] - TOLERANCE < b[:, 1]) & (b[:, 0] < a[:, 1:] + TOLERANCE)
    return int((maximum_bipartite_matching(csr_array(near)) >= 0).sum())


def event_counts(night: Night, detected: Sequence[Event]) -> tuple[int, int, int]:
    """Matched, scored and detected events, within the time that the AHI counts."""
    seconds = counted_seconds(night)
    scored, detected = touching(night.events, seconds), touching(detected, seconds)
    return count_matches(scored, detected), len(scored), len(detected)
