"""The final figures of `experiment=best`: HuGCDN's test nights, UCDDB, robustness and speed.

    python benchmarks/best.py HUGCDN UCDDB WORK [--only PART...]

The three seeds train into WORK, once. Every part but `test` uses the model that ships.
"""

import argparse
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
from best_common import by_minute, fit_boosting, outcomes, print_robustness, read_split

from apnea_torch import Night, load_detector, read_night
from apnea_torch._cohorts.synthetic import simulate
from apnea_torch._detectors.desaturation.rules import LargestFall, Odi
from apnea_torch._evaluation.matching import event_counts
from apnea_torch._evaluation.outcomes import Outcome
from apnea_torch._evaluation.significance import paired_bootstrap

SEEDS = (0, 1, 2)
RESAMPLES = 1000
TRAIN = Path(__file__).resolve().parents[1] / "train.py"


def trained(root: Path, work: Path, seed: int) -> Path:
    run = work / f"seed{seed}"
    if not (run / "metrics.json").exists():
        settings = ["experiment=pretrained", "data=folder", f"data.root={root}", f"{seed=}"]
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
    for group in ("C", "D", "ND"):
        ahis = sorted(o.ahi or 0 for o in methods["best"][0] if o.entry.group == group)
        print(f"seed 0, AHI in {group}:", np.round(ahis, 1).tolist())


def ucddb_nights(root: Path) -> list[Night]:
    return [read_night(path) for path in sorted(root.glob("ucddb???.rec"))]


def print_ucddb(root: Path) -> None:
    """Per recorded hour and without stages, as an oximeter alone would have it."""
    for name, detector in {"shipped": load_detector(), "ODI3": Odi()}.items():
        total = np.zeros(3)
        for night in ucddb_nights(root):
            night = Night(night.spo2, events=night.events, name=night.name)
            score, hours = detector.score(night), len(night.spo2) / 3600
            matched, scored, found = event_counts(night, score.events)
            total += matched, scored, found
            expected = sum(event.probability or 0 for event in score.events)
            print(
                f"{name:8} {night.name}: {found / hours:.1f} an hour, scored "
                f"{len(night.events) / hours:.1f}, F1 {2 * matched / (scored + found):.3f}, "
                f"{matched} matched, probabilities sum to {expected:.0f}, "
                f"interval {score.ahi_interval and np.round(score.ahi_interval, 1)}"
            )
        print(f"{name:8} all: F1 {2 * total[0] / total[1:].sum():.3f}")


def print_speed() -> None:
    detector, night = load_detector(), simulate(40, hours=8)
    times = []
    for _ in range(100):
        start = time.perf_counter()
        detector.score(night)
        times.append(time.perf_counter() - start)
    print(f"A synthetic night of 8 h with an AHI of 40: {1000 * np.median(times):.1f} ms")


def main() -> None:
    parts = ["test", "ucddb", "robustness", "speed"]
    parser = argparse.ArgumentParser(description=__doc__)
    for name in ("hugcdn", "ucddb", "work"):
        parser.add_argument(name, type=Path, metavar=name.upper())
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    arguments = parser.parse_args()
    if "test" in arguments.only:
        print_test(arguments.hugcdn, arguments.work)
    if "ucddb" in arguments.only:
        print_ucddb(arguments.ucddb)
    if "robustness" in arguments.only:
        nights = [record.night() for record in read_split(arguments.hugcdn, "test")]
        detector = load_detector()
        print_robustness([(detector, night) for night in nights + ucddb_nights(arguments.ucddb)])
    if "speed" in arguments.only:
        print_speed()


if __name__ == "__main__":
    main()
