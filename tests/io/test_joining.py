from datetime import datetime, timedelta
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from apnea_torch import Event, Night
from apnea_torch._io.joining import Span, consecutive, join

EVENING = datetime(2024, 3, 14, 22)


def span(name, start, hours, evening=EVENING):
    return Span(Path(name), evening and evening + timedelta(hours=start), hours * 3600, "SpO2")


def test_files_are_grouped_by_device_and_night_in_the_order_of_time():
    spans = [
        span("ring 1_20240315010000.csv", 3, 5),
        span("ring 1_20240314220000.csv", 0, 2),
        span("ring 1_20240315220000.csv", 24, 8),
        span("ring 2_20240314220000.csv", 0, 1),
        span("ring 2_20240314230000.csv", 0.99, 1),
        span("first.edf", 0, 1),
        span("second.edf", 2, 1),
    ]
    assert consecutive(spans) == [
        [spans[a].path, spans[b].path] for a, b in ((1, 0), (3, 4), (5, 6))
    ]


@pytest.mark.parametrize(
    "spans",
    [
        [span("a.csv", 0, 2), span("b.csv", 5.1, 2)],
        [span("a.csv", 0, 9), span("b.csv", 10, 9)],
        [span("a.csv", 0, 3), span("copy.csv", 0, 3), span("b.csv", 4, 2)],
        [span("x/a.csv", 0, 2), span("y/b.csv", 3, 2)],
        [span("a.csv", 0, 2), span("b.edf", 3, 2)],
        [span("p1_20240314.edf", 0, 2), span("p2_20240315.edf", 3, 2)],
        [span("a.csv", 0, 2, None), span("b.csv", 3, 2, None)],
        [span("a.edf", 0, 2, datetime(1985, 1, 1)), span("b.edf", 3, 2, datetime(1985, 1, 1))],
    ],
)
def test_files_that_may_be_of_two_nights_or_two_sleepers_stay_apart(spans):
    assert consecutive(spans) == []


def test_a_joined_night_keeps_its_gaps_and_moves_its_labels():
    def part(at, **labels):
        return Night(np.full(3, 90 + at), start=EVENING + timedelta(seconds=at), **labels)

    second = part(5, events=(Event(1, 2),), asleep=np.array([False, True, True]))
    night = join([part(0, scored=True, asleep=np.ones(3, bool)), second])
    assert_array_equal(night.spo2, [90, 90, 90, np.nan, np.nan, 95, 95, 95])
    assert_array_equal(night.asleep, [1, 1, 1, 0, 0, 0, 1, 1])
    assert (night.start, night.events) == (EVENING, (Event(6, 2),))

    night = join([part(0), second])
    assert (night.scored, night.events, night.asleep) == (False, (), None)
    assert sum("none were used" in note for note in night.notes) == 2
