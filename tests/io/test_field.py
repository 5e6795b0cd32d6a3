"""Stand-ins for users' files, made apart from the readers, with the right values beside them."""

import csv

import numpy as np
import pytest

from apnea_torch import InputError, read_night
from apnea_torch._io.discovery import find_recordings

REFUSALS = {"watch.json": "it is JSON", "events_only_EVE.edf": "only annotations"}


def test_every_row_of_the_expected_values_holds(real_data):
    rows = list(csv.DictReader((real_data / "field/expected.csv").read_text().splitlines()))
    assert rows
    for row in rows:
        path = real_data / "field" / row["file"]
        if not row["seconds"]:
            with pytest.raises(InputError, match=REFUSALS[path.name]):
                read_night(path)
            continue
        files = find_recordings(path) if path.is_dir() else [path]
        assert len(files) == (4 if path.is_dir() else 1)
        for night in map(read_night, files):
            assert len(night.spo2) == int(row["seconds"]), path
            assert (night.start.isoformat() if night.start else "") == row["start"], path
            assert np.nanmean(night.spo2) == pytest.approx(float(row["mean_spo2"]), abs=0.02), path
            assert (str(len(night.events)) if night.scored else "") == row["events"], path
            if "3720 s asleep" in row["note"]:
                assert night.asleep.sum() == 3720, path
            if "onsets 285" in row["note"]:
                assert [event.onset for event in night.events] == [285, 885, 1485, 2085]
