"""The convolutional detector, mostly through the model that ships."""

import json
import subprocess
import sys
from itertools import pairwise

import numpy as np
import pytest
import torch

from apnea_torch import Night, load_detector, read_night
from apnea_torch._cohorts.synthetic import simulate
from apnea_torch._detectors.convolutional.events import Counting, find_candidates
from apnea_torch._detectors.loading import SHIPPED_MODEL
from apnea_torch._evaluation.matching import count_matches

NADIRS = np.arange(600, 6600, 97)


@pytest.fixture(scope="module")
def shipped():
    return load_detector()


def with_dips(nadirs, depth=7.0, seconds=7200):
    """Falls of 25 s and recoveries of 12 s."""
    spo2 = np.full(seconds, 96.0)
    for nadir in nadirs:
        spo2 -= np.interp(np.arange(seconds), [nadir - 25, nadir, nadir + 12], [0, depth, 0])
    return spo2


def test_each_planted_dip_gives_one_event_before_it(shipped):
    events = shipped.score(Night(with_dips(NADIRS))).events
    assert len(events) == len(NADIRS)
    np.testing.assert_allclose([event.end for event in events], NADIRS - 20, atol=4)
    assert all(12 <= event.duration <= 25 for event in events)  # the fall, less its top quarter
    assert all(shipped.counting.threshold < event.probability <= 1 for event in events)
    assert {event.kind for event in events} == {"unspecified"}


def test_minutes_with_dips_are_positive_and_quiet_ones_are_not(shipped):
    probability = shipped.score(Night(with_dips(np.arange(1800, 3600, 55)))).minute_probability
    assert probability[32:58].min() > shipped.minute_threshold
    assert max(probability[:28].max(), probability[63:].max()) < 0.2


def test_the_atoms_of_an_event_draw_its_dip(shipped):
    night = Night(with_dips(NADIRS))
    explained = shipped.explain(night, shipped.score(night).events)
    for nadir, uses in zip(NADIRS, explained, strict=True):
        drawn = np.zeros(len(night.spo2))
        for use in uses:
            drawn[use.onset : use.onset + len(use.waveform)] += use.waveform
        around = slice(nadir - 35, nadir + 25)
        assert np.corrcoef(drawn[around], night.spo2[around])[0, 1] > 0.85
        assert all(a.coefficient >= b.coefficient > 0 for a, b in pairwise(uses))


@pytest.mark.parametrize("seconds", [0, 1, 59, 60, 61, 4000])
@pytest.mark.parametrize("value", [np.nan, 96.0, 70.0])
def test_a_flat_or_empty_night_has_no_events(shipped, seconds, value):
    score = shipped.score(Night(np.full(seconds, value)))
    assert score.events == ()
    assert len(score.minute_probability) == seconds // 60
    assert not np.any(score.minute_probability > shipped.minute_threshold)


def test_a_slipping_probe_is_no_event(shipped):
    spo2 = with_dips(NADIRS[::5])
    for nadir in NADIRS[::5]:
        spo2[nadir : nadir + 40] = np.nan
    assert shipped.score(Night(spo2)).events == ()


def test_events_stay_apart_and_inside_the_night(shipped):
    events = shipped.score(Night(with_dips(np.arange(14, 3990, 38), seconds=4000))).events
    assert len(events) > 90
    assert events[0].onset >= 0
    assert all(a.onset < a.end <= b.onset + 1e-9 for a, b in pairwise(events))


def test_a_deep_dip_takes_most_of_the_rate_from_a_shallow_neighbour():
    spo2 = with_dips([300], 8, 900) + with_dips([345], 2, 900) - 96
    rates = np.zeros((60, 1))
    rates[[20, 50]] = 0.8  # the second is far from any dip
    candidates = find_candidates(spo2, rates, Counting(lead=0))
    np.testing.assert_allclose(candidates.share, [0.8, 0], atol=0.01)
    assert len(candidates.events(Counting(), ["apnea"])) == 1


@pytest.mark.parametrize("ahi", [3, 20, 60])
def test_the_ahi_survives_rounding_slow_sampling_and_a_later_start(shipped, ahi):
    spo2 = simulate(ahi, seed=ahi).spo2
    spo2 = spo2 + np.random.default_rng(0).uniform(-0.4, 0.4, len(spo2))
    before = shipped.score(Night(spo2)).ahi
    for changed in (np.round(spo2), np.repeat(spo2[::4], 4), spo2[3:], spo2[7:]):
        assert abs(shipped.score(Night(changed)).ahi - before) < max(0.1 * before, 2)


def test_the_shipped_model_finds_simulated_events_and_gives_an_interval(shipped):
    night = simulate(35, seed=1)
    score = shipped.score(night)
    apneas = [event for event in night.events if event.kind == "apnea"]
    assert count_matches(night.events, score.events) > 0.95 * len(score.events)
    assert count_matches(apneas, score.events) > 0.75 * len(apneas)  # it misses shallow hypopneas
    assert score.ahi_interval[0] < score.ahi < score.ahi_interval[1]


def test_the_shipped_model_tells_a_real_patient_from_a_control(shipped, real_data):
    control, patient = (read_night(real_data / "hugcdn" / f"{name}.edf") for name in ("C1", "D5"))
    assert shipped.score(control).severity == "normal"
    assert shipped.score(patient).severity == "severe"


def test_the_shipped_model_finds_its_healthy_training_sleepers_normal(shipped, real_data):
    paths = [real_data / "hugcdn" / f"C{number}.edf" for number in range(1, 38, 2)]
    assert max(shipped.score(read_night(path)).ahi for path in paths) < 5


def test_the_shipped_file_is_small_credits_its_data_and_names_no_folder(shipped):
    assert SHIPPED_MODEL.stat().st_size < 1_000_000
    assert "HuGCDN2014-OXI" in shipped.provenance["description"]
    assert "no mild case" in shipped.provenance["limits"]
    assert '"/' not in json.dumps(shipped.provenance)


def test_opening_a_model_leaves_the_random_state_alone():
    before = torch.get_rng_state()
    load_detector()
    assert torch.equal(torch.get_rng_state(), before)


def test_scoring_imports_nothing_heavy():
    code = (
        "import sys, apnea_torch as a; a.load_detector().score(a.Night([96.0] * 600));"
        "print(*{'lightning', 'hydra', 'torchaudio', 'matplotlib', 'sklearn'} & set(sys.modules))"
    )
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert done.stdout.split() == []
