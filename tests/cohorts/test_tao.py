import json
from pathlib import Path

import numpy as np
import pytest
from hydra.utils import instantiate
from numpy.testing import assert_allclose, assert_array_equal
from omegaconf import OmegaConf

from apnea_torch import Event, InputError, read_night
from apnea_torch._cohorts.tao import tao
from apnea_torch._io.discovery import find_recordings

POSITIONS = "relative position (hh:mm:ss.ms),absolute position (hh:mm:ss.ms)"
MIDNIGHT = 86_400


def publish(root, number):
    """Five minutes from 00:10, in a study that began at 21:00. SpO2 falls after 100 s."""
    (folder := root / number).mkdir()
    times = [f"00:0{i // 60}:{i % 60:02}.000,00:1{i // 60}:{i % 60:02}.000" for i in range(300)]
    for channel, name in (("SpO2", 'OSat ("%")'), ("HR", 'Heart Rate ("bpm")')):
        rows = [f"{at},{91 if 110 < i < 130 else 96}" for i, at in enumerate(times)]
        (folder / f"{number}_{channel}.csv").write_text("\n".join([f"{POSITIONS},{name}", *rows]))
    (folder / f"{number}_sleep_stage.csv").write_text(
        'position (epoch),absolute position (hh:mm:ss.ms),Default Staging Set ("stage")\n'
        "1,00:10:00.000,W\n2,00:10:30.000,N1\n3,00:11:00.000,N2"
    )
    events = [
        {"event_type": kind, "evnet_start": MIDNIGHT + 600 + at, "event_duration": 15.5}
        for kind, at in (("osa", 40), ("hypo", 100), ("hypo", 200), ("csa", 250))
    ]
    awake = [[21 * 3600, MIDNIGHT + 630]]
    scoring = {"record_start": 21 * 3600, "awake_intervals": awake, "events": events}
    (folder / f"{number}_annotation.json").write_text(json.dumps(scoring))
    return folder


def test_events_and_sleep_are_aligned_by_the_signals_clock(tmp_path):
    folder = publish(tmp_path, "01")
    config = OmegaConf.load(Path(__file__).parents[2] / "conf/data/tao.yaml")
    (entry,) = instantiate(config, root=str(tmp_path))
    assert find_recordings(tmp_path) == [folder / "01_SpO2.csv"]
    kinds = {40: "apnea", 100: "hypopnea", 200: "hypopnea", 250: "apnea"}
    for night in (entry.read(), read_night(folder / "01_SpO2.csv")):
        assert night.events == tuple(Event(at, 15.5, kind) for at, kind in kinds.items())
        assert_array_equal(night.asleep, np.arange(300) >= 30)
    (strict,) = tao(str(tmp_path), hypopneas="desat4")
    assert [event.onset for event in strict.read().events] == [40, 100, 250]


def test_a_night_that_lacks_a_file_is_named(tmp_path, caplog):
    with pytest.raises(InputError, match="holds no nights of Tao"):
        tao(str(tmp_path))
    (publish(tmp_path, "01") / "01_SpO2.csv").unlink()
    (publish(tmp_path, "02") / "02_annotation.json").unlink()
    (entry,) = tao(str(tmp_path))
    assert "no SpO2 file and are left out: '01'" in caplog.text
    with pytest.raises(InputError, match=r"02_annotation\.json: cannot read"):
        entry.read()


def test_the_published_night_agrees_with_its_copy_in_edf(real_data):
    (entry,) = tao(str(real_data / "tao-native"))
    night, copy = entry.read(), read_night(real_data / "tao/tao07.edf")
    assert_allclose(night.spo2, copy.spo2, atol=0.01)
    assert_array_equal(night.asleep, copy.asleep)
    assert (night.events, len(night.events)) == (copy.events, 57)
