"""The minute figures of `experiment=best` on HuGCDN's test nights, beside its rivals'.

    python benchmarks/best.py HUGCDN WORK

The three seeds train into WORK, once.
"""

import argparse
import subprocess
import sys
from pathlib import Path

import numpy as np
from best_common import by_minute, fit_boosting, outcomes, read_split
from papers_fits import BEST_ACCURACY, Items
from tables import print_table, shown

from apnea_torch import load_detector
from apnea_torch._cohorts.records import Record
from apnea_torch._detectors.desaturation.rules import LargestFall
from apnea_torch._evaluation.outcomes import Outcome

SEEDS = (0, 1, 2)
TRAIN = Path(__file__).resolve().parents[1] / "train.py"


def trained(root: Path, work: Path, seed: int) -> Path:
    run = work / f"seed{seed}"
    if not (run / "metrics.json").exists():
        settings = ["experiment=best", "data=folder", f"data.root={root}", f"{seed=}"]
        subprocess.run([sys.executable, TRAIN, *settings, f"hydra.run.dir={run}"], check=True)
    return run


def resampled(judged: list[Outcome], records: list[Record]) -> np.ndarray:
    """AUC and accuracy, each as the estimate and its resamples."""
    minutes = [outcome.minutes for outcome in judged]
    items = Items.of([night.truth for night in minutes], records)
    scores = np.concatenate([night.scores for night in minutes])
    chosen = np.concatenate([night.chosen for night in minutes])
    return np.stack([items.auc(scores), items.accuracy(chosen)])


def largest_fall(train: list[Record]) -> LargestFall:
    """With its threshold from the training nights, as the others have theirs."""
    minutes = [outcome.minutes for outcome in outcomes(LargestFall(), train)]
    truth = np.concatenate([night.truth for night in minutes])
    scores = np.concatenate([night.scores for night in minutes]).astype(float)
    return LargestFall(minute_threshold=BEST_ACCURACY.threshold(truth, scores))


def print_test(root: Path, work: Path) -> None:
    runs = [trained(root, work, seed) for seed in SEEDS]
    train, test = read_split(root, "train"), read_split(root, "test")
    methods = {
        "best": [outcomes(load_detector(run / "model.safetensors"), test) for run in runs],
        "boosting": [outcomes(fit_boosting(train, "medium", seed), test) for seed in SEEDS],
        "largest_fall": [outcomes(largest_fall(train), test)],
    }
    figures = {
        name: np.stack([resampled(judged, test) for judged in seeds], axis=1)
        for name, seeds in methods.items()
    }
    rows = [
        [name, *map(shown, own), *(shown(100 * lead, "+.1f") for lead in figures["best"] - own)]
        for name, own in figures.items()
    ]
    print_table(["", "AUC", "accuracy", "best's lead in AUC", "in accuracy"], rows)
    groups, rows = ("C", "D", "ND"), []
    for name, seeds in methods.items():
        means = [np.mean([by_minute(judged, group) for judged in seeds], 0) for group in groups]
        rows.append([name, *(f"{auc:.3f} / {accuracy:.3f}" for auc, accuracy in means)])
    print_table(["AUC / accuracy", *groups], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    for name in ("hugcdn", "work"):
        parser.add_argument(name, type=Path, metavar=name.upper())
    arguments = parser.parse_args()
    print_test(arguments.hugcdn, arguments.work)


if __name__ == "__main__":
    main()
