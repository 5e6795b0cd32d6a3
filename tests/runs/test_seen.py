import json
import shutil
from dataclasses import dataclass, replace

import numpy as np
import pytest

from apnea_torch import InputError, Night, evaluate, fit, read_night, simulate
from apnea_torch._cohorts import named
from apnea_torch._cohorts.recognition import Known, landmarks
from apnea_torch._cohorts.synthetic import synthetic
from apnea_torch.training import Elm, Ksvd, Mdcs
from tests.runs.test_train import write_cohort

pytestmark = pytest.mark.usefixtures("no_pages")

QUICK = Mdcs(learner=Ksvd(iterations=1), classifier=Elm())
COPIES = {
    "another format": lambda spo2: spo2 + np.float32(0.004),
    "tenths": lambda spo2: spo2.round(1),
    "whole percent": np.round,
    "trimmed": lambda spo2: spo2[1237:][:7200].round(),
    "every 4 s": lambda spo2: np.repeat(spo2[1::4], 4),
}


def fine(seed):
    """A simulated night from an oximeter that shows decimals."""
    night = simulate(30, 3, seed=seed)
    return replace(night, spo2=np.convolve(night.spo2, [0.3, 0.45, 0.25], "same").clip(60))


def copy_of(night, change):
    return Night(change(night.spo2), name="copy", events=night.events[:9])


@pytest.fixture(scope="module")
def detector():
    return fit([fine(seed) for seed in range(4)], QUICK)


def test_copies_of_training_nights_are_left_out_and_counted(detector, capsys):
    copies = [copy_of(fine(number % 4), change) for number, change in enumerate(COPIES.values())]
    data = evaluate(detector, [*copies, fine(9)])["data"]
    assert (data["nights"], data["left_out_as_seen"]) == (1, 5)
    assert "5 of 6 nights are left out" in capsys.readouterr().err
    assert len(json.dumps(detector.provenance["seen_landmarks"])) < 4 * 100


def test_a_copy_cannot_be_in_another_split():
    with pytest.raises(InputError, match=r"\(train\) and copy \(validation\) are the same"):
        fit([fine(0), fine(1)], QUICK, validation=[copy_of(fine(1), COPIES["trimmed"])])


def test_a_model_with_only_hashes_keeps_its_guard(detector):
    old = replace(detector, provenance={"seen": detector.provenance["seen"]})
    with pytest.raises(InputError, match=r"all of this data \(2 nights\)"):
        evaluate(old, [fine(0), fine(1)])


def test_a_model_remembers_the_nights_of_the_one_it_started_from(detector):
    @dataclass(frozen=True, kw_only=True)
    class Continued(Mdcs):
        def fit(self, cohort, run):
            return replace(super().fit(cohort, run), provenance=detector.provenance)

    later = fit([fine(5), fine(6), fine(7)], Continued(learner=Ksvd(1), classifier=Elm()))
    nights = [copy_of(fine(0), np.round), copy_of(fine(5), np.round), fine(9)]
    assert evaluate(later, nights)["data"]["left_out_as_seen"] == 2
    assert (len(later.provenance["seen"]), later.provenance["training_nights"]) == (7, 2)


def test_landmarks_are_the_gaps_between_planted_dips():
    spo2 = np.full(2000, 96.0)
    for second in (300, 500, 1100):
        spo2[second - 10 : second + 11] -= 5
    assert landmarks(spo2) == "ZP8t"  # the bytes 100 and 255 + 45, in ticks of 2 s


def test_different_nights_do_not_match():
    clockwork = [96 - depth * (np.arange(28800) % 400 < 30) for depth in (3.0, 5.0)]
    blank = [np.zeros(0), np.full(9000, np.nan), np.full(9000, 95.0)]
    signals = [*clockwork, *blank, *(entry.read().spo2 for entry in synthetic(200, 4))]
    marks = [landmarks(spo2) for spo2 in signals]
    known = Known(marks[:100])
    assert [known.find(own) for own in marks] == [None] * 5 + [*range(5, 100)] + [None] * 105


def test_real_nights_match_their_copies_and_nothing_else(real_data):
    patterns = ("hugcdn/*.edf", "tao/*.edf", "ucddb/*.rec")
    nights = [read_night(path) for pattern in patterns for path in real_data.glob(pattern)]
    marks = [landmarks(night.spo2) for night in nights]
    known = Known(marks)
    for change in COPIES.values():
        found = [known.find(landmarks(change(night.spo2))) for night in nights]
        assert found == list(range(70))
    assert not any(Known(marks[:n]).find(marks[n]) is not None for n in range(70))
    for path in real_data.glob("hugcdn-native/SAT/*.mat"):
        assert nights[known.find(landmarks(read_night(path).spo2))].name == path.stem


def as_hugcdn(folder, names):
    write_cohort(folder, [20, 30, 25, 35, 40, 28][: len(names)])
    for number, name in enumerate(names):
        for ending in (".edf", ".epochs.csv"):
            shutil.move(folder / f"n{number}{ending}", folder / f"{name}{ending}")
    return str(folder)


@pytest.mark.parametrize(
    ("names", "splits"),
    [
        ("C1 C10 C3 D1 D2 D3", "train test train train test train"),
        ("C1 C3 D1 D3", "None None None None"),
        ("C1 C2 C3 D2", "None None None None"),
    ],
)
def test_hugcdn_prescribes_the_built_in_models_split_where_it_can(tmp_path, names, splits):
    entries = named.hugcdn(as_hugcdn(tmp_path / "data", names.split()))
    found = {entry.name: str(entry.split) for entry in entries}
    assert found == dict(zip(names.split(), splits.split(), strict=True))


def test_a_hugcdn_run_whose_splits_were_drawn_keeps_them(command, tmp_path, monkeypatch):
    root = as_hugcdn(tmp_path / "data", ["C1", "C2", "C3", "D1", "D2", "D3"])
    settings = ["data=hugcdn", f"data.root={root}", "learner.iterations=1", "classifier=elm"]
    with monkeypatch.context() as released:
        released.setattr(named, "_odd_train_even_test", lambda entries: entries)
        first = command("train", tmp_path / "run", *settings)
    (tmp_path / "run" / "metrics.json").unlink()
    assert command("train", tmp_path / "run", *settings)["minute"] == first["minute"]
