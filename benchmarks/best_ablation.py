"""Cross-validate the convolutional detector and its variants within HuGCDN's training nights.

    python benchmarks/best_ablation.py DIR WORK [--only NAME...]

DIR holds the nights and their nights.csv; its test nights are never read. Models are kept in WORK
and not trained twice.
"""

import argparse
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from pathlib import Path
from unittest.mock import patch

import numpy as np
from best_common import (
    BOOSTING_SIZES,
    by_minute,
    fit_boosting,
    outcomes,
    print_robustness,
    read_split,
)
from numpy.typing import NDArray

from apnea_torch import Night, load_detector
from apnea_torch._cache import Cache
from apnea_torch._cohorts.cohort import Cohort
from apnea_torch._cohorts.records import Record
from apnea_torch._cohorts.synthetic import synthetic
from apnea_torch._detectors.convolutional.detector import ConvolutionalDetector
from apnea_torch._detectors.convolutional.network import EPOCH, channels
from apnea_torch._detectors.desaturation.rules import LargestFall, Odi
from apnea_torch._detectors.finder import EventFinder
from apnea_torch._detectors.model_file import write_model
from apnea_torch._evaluation.matching import event_counts
from apnea_torch._evaluation.outcomes import Outcome
from apnea_torch._evaluation.roc import OperatingPoint
from apnea_torch._preprocess.segments import Preprocessing, band_pass
from apnea_torch.training._engine.context import Run
from apnea_torch.training._modes.convolutional.counting import claimed_dips, tally
from apnea_torch.training._modes.convolutional.examples import LabelledNight
from apnea_torch.training._modes.convolutional.mode import Convolutional

FOLDS = 3
SHORT = Convolutional(epochs=8)  # variants train for half as long
VARIANTS = {
    "best": Convolutional(),
    "short": SHORT,
    "filtered": SHORT,
    "fixed_atoms": replace(SHORT, atom_learning_rate=0),
    "one_iteration": replace(SHORT, iterations=1),
    "no_augmentation": replace(SHORT, augment=False),
    "no_context": replace(SHORT, context=()),
    "no_level": replace(SHORT, level=False),
}

Fold = tuple[list[Record], list[Record]]


@contextmanager
def papers_filter() -> Iterator[None]:
    """Give the coder the papers' wavelet band-pass in place of the swing."""

    def filtered(spo2: NDArray[np.float64], rows: slice = slice(None)) -> NDArray[np.float32]:
        return np.stack([band_pass(spo2, Preprocessing()), channels(spo2)[:, 1]], axis=1)[rows]

    with (
        patch("apnea_torch._detectors.convolutional.detector.channels", filtered),
        patch("apnea_torch.training._modes.convolutional.examples.channels", filtered),
    ):
        yield


def new_run(work: Path) -> Run:
    return Run(work, Cache.at(None), operating_point=OperatingPoint("accuracy"))


def trained(name: str, folds: Sequence[Fold], work: Path) -> list[ConvolutionalDetector]:
    detectors = []
    for number, (train, _) in enumerate(folds):
        path = work / f"{name}{number}" / "model.safetensors"
        if not path.exists():
            write_model(path, VARIANTS[name].fit(Cohort(train, []), new_run(path.parent)).stored())
        detector = load_detector(path)
        assert isinstance(detector, ConvolutionalDetector)
        detectors.append(detector)
    return detectors


def print_row(name: str, by_fold: Sequence[list[Outcome]]) -> None:
    judged = [outcome for fold in by_fold for outcome in fold]
    auc, accuracy = by_minute(judged)
    groups = "  ".join(f"{group} {by_minute(judged, group)[0]:.3f}" for group in ("D", "ND"))
    print(f"{name:18} AUC {auc:.4f}  accuracy {accuracy:.4f}  {groups}", flush=True)


def print_counting(detectors: list[ConvolutionalDetector], folds: list[Fold]) -> None:
    """Events an hour in the held-out nights, beside those that their flags imply."""
    rows = []
    for detector, (_, held_out) in zip(detectors, folds, strict=True):
        for record in held_out:
            score = detector.score(night := record.night())
            labelled = tally(detector, night, Convolutional.events_per_flag)
            rate = labelled.events / labelled.hours
            rows.append((rate, score.ahi, Odi().score(night).ahi, *(score.ahi_interval or (0, 0))))
    groups = np.array([record.entry.group for _, held_out in folds for record in held_out])
    rate, found, odi, low, high = np.array(rows, float).T
    for name, ahi in {"flags": rate, "best": found, "ODI3": odi}.items():
        means = "  ".join(f"{g} {ahi[groups == g].mean():.1f}" for g in ("C", "D", "ND"))
        print(
            f"{name:6} {means}  mean error {np.abs(ahi - rate).mean():.1f}  "
            f"{(ahi[groups == 'C'] >= 5).sum()} controls at 5 or more"
        )
    print(f"{((low <= rate) & (rate <= high)).sum()} of {len(rate)} intervals hold the flags' rate")
    for detector in (detectors[0], Odi()):
        print_simulated(detector)


def print_calibration(detectors: list[ConvolutionalDetector], folds: list[Fold]) -> None:
    minutes, events = [], []
    for detector, (_, held_out) in zip(detectors, folds, strict=True):
        minutes += [(o.minutes.scores, o.minutes.truth) for o in outcomes(detector, held_out)]
        events += [flagged_events(detector, record.night()) for record in held_out]
    for name, nights in {"minutes": minutes, "events": events}.items():
        chance, truth = map(np.concatenate, zip(*nights, strict=True))
        fifths = np.minimum(chance * 5, 4).astype(int)
        bands = (fifths == fifth for fifth in np.unique(fifths))
        pairs = (f"{chance[band].mean():.2f}/{truth[band].mean():.2f}" for band in bands)
        print(f"{name}, said/flagged:", *pairs)


def flagged_events(detector: ConvolutionalDetector, night: Night) -> tuple[NDArray, NDArray]:
    """Each event's probability, and whether a flag took it as its likeliest dip within 30 s."""
    flags, dips = LabelledNight.of(night, kinds=1).counts[:, 0], detector.detect(night).candidates
    places = (dips.nadir - detector.counting.lead) / EPOCH
    taken = claimed_dips(np.flatnonzero(flags == 1) + 0.5, places, dips.share, reach=1)
    known = np.isfinite(flags.take(places.astype(int), mode="clip"))
    kept = known & (dips.share > detector.counting.threshold)
    return dips.share[kept], taken[kept]


def print_simulated(detector: EventFinder) -> None:
    """Simulated nights have known events, which HuGCDN lacks."""
    nights = (entry.read() for entry in synthetic(24))
    counts = [event_counts(night, detector.score(night).events) for night in nights]
    matched, scored, found = np.sum(counts, axis=0)
    print(f"  synthetic: F1 {2 * matched / (scored + found):.3f}, {found} events for {scored}")


def main() -> None:
    names = ["rivals", *VARIANTS, "counting"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("root", type=Path, metavar="DIR")
    parser.add_argument("work", type=Path, metavar="WORK")
    parser.add_argument("--only", nargs="+", choices=names, default=names)
    arguments = parser.parse_args()
    # By group and then by number, so that every fold has its share of each group.
    records = sorted(
        read_split(arguments.root, "train"),
        key=lambda record: (record.entry.group, len(record.entry.name), record.entry.name),
    )
    folds = [
        ([r for place, r in enumerate(records) if place % FOLDS != fold], records[fold::FOLDS])
        for fold in range(FOLDS)
    ]
    for name in arguments.only:
        if name == "rivals":
            print_row("largest_fall", [outcomes(LargestFall(), records)])
            for size in BOOSTING_SIZES:
                judged = [outcomes(fit_boosting(train, size, 0), held) for train, held in folds]
                print_row(f"boosting_{size}", judged)
        elif name == "counting":
            detectors = trained("best", folds, arguments.work)
            print_counting(detectors, folds)
            print_calibration(detectors, folds)
            pairs = zip(detectors, folds, strict=True)
            print_robustness([(d, record.night()) for d, (_, held) in pairs for record in held])
        else:
            with papers_filter() if name == "filtered" else nullcontext():
                pairs = zip(trained(name, folds, arguments.work), folds, strict=True)
                print_row(name, [outcomes(detector, held) for detector, (_, held) in pairs])


if __name__ == "__main__":
    main()
