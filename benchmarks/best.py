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

from apnea_torch import load_detector
from apnea_torch._detectors.desaturation.rules import LargestFall
from apnea_torch._evaluation.outcomes import Outcome
from apnea_torch._evaluation.significance import paired_bootstrap

SEEDS = (0, 1, 2)
RESAMPLES = 1000
TRAIN = Path(__file__).resolve().parents[1] / "train.py"


def trained(root: Path, work: Path, seed: int) -> Path:
    run = work / f"seed{seed}"
    if not (run / "metrics.json").exists():
        settings = ["experiment=best", "data=folder", f"data.root={root}", f"{seed=}"]
        subprocess.run([sys.executable, TRAIN, *settings, f"hydra.run.dir={run}"], check=True)
    return run


def resampled(seeds: list[list[Outcome]]) -> np.ndarray:
    """AUC and accuracy (2, RESAMPLES), averaged over seeds. All methods draw the same nights."""
    nights = len(seeds[0])
    draws = np.random.default_rng(0).multinomial(nights, np.full(nights, 1 / nights), RESAMPLES)
    figures = []
    for judged in seeds:
        minutes = [outcome.minutes for outcome in judged]
        # The AUC is a sum over pairs of nights, so a resample only weighs the pairs anew.
        positive = [night.scores[night.truth == 1] for night in minutes]
        negative = [np.sort(night.scores[night.truth == 0]) for night in minutes]
        wins = [
            [(n.searchsorted(p, "left") + n.searchsorted(p, "right")).sum() / 2 for n in negative]
            for p in positive
        ]
        pairs = (draws @ [len(p) for p in positive]) * (draws @ [len(n) for n in negative])
        right = draws @ [np.sum(night.truth == night.chosen) for night in minutes]
        total = draws @ [len(night.truth) for night in minutes]
        figures.append([np.einsum("ri,ij,rj->r", draws, wins, draws) / pairs, right / total])
    return np.mean(figures, axis=0)


def print_test(root: Path, work: Path) -> None:
    runs = [trained(root, work, seed) for seed in SEEDS]
    train, test = read_split(root, "train"), read_split(root, "test")
    methods = {
        "best": [outcomes(load_detector(run / "model.safetensors"), test) for run in runs],
        "boosting": [outcomes(fit_boosting(train, "medium", seed), test) for seed in SEEDS],
        "largest_fall": [outcomes(LargestFall(), test)],
    }
    draws = {name: resampled(seeds) for name, seeds in methods.items()}
    for name, seeds in methods.items():
        print(name, "by seed:", np.round([by_minute(judged) for judged in seeds], 4).tolist())
        for group in (None, "C", "D", "ND"):
            auc, accuracy = np.mean([by_minute(judged, group) for judged in seeds], axis=0)
            print(f"  {group or 'all':3} AUC {auc:.4f}  accuracy {accuracy:.4f}")
        for row, figure in enumerate(("AUC", "accuracy")):
            low, high = np.percentile(draws[name][row], [2.5, 97.5])
            print(f"  {figure} interval {low:.4f} to {high:.4f}")
            if name != "best":
                lead = paired_bootstrap(draws["best"][row], draws[name][row])
                print(f"  best's lead in {figure}: {lead}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    for name in ("hugcdn", "work"):
        parser.add_argument(name, type=Path, metavar=name.upper())
    arguments = parser.parse_args()
    print_test(arguments.hugcdn, arguments.work)


if __name__ == "__main__":
    main()
