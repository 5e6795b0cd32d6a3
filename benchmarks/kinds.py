"""Normal, apnea and hypopnea (docs/multiclass.md): DAS-KSVD and its controls, on nights left out.

    python benchmarks/kinds.py WORK DIR... [--only SYSTEM...] [--seeds 3]

Each night of the folders, which need scored events with kinds, is left out in turn. The fits are
kept in WORK, so a stopped run continues; after a change to the code or the nights, give a new WORK.
"""

import argparse
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
from kinds_systems import SYSTEMS, Fitter
from tables import print_table, shown

from apnea_torch._cache import Arrays, Cache, read_arrays, write_arrays
from apnea_torch._cohorts.folder import folder
from apnea_torch._cohorts.records import Record, read_records
from apnea_torch._detectors.coded.windows import WindowDetector
from apnea_torch._detectors.finder import EventFinder
from apnea_torch._evaluation.outcomes import judge
from apnea_torch._evaluation.statistics import balanced_accuracy, recalls
from apnea_torch._evaluation.tally import Floats, Tally, quietly
from apnea_torch._night import Night
from apnea_torch._preprocess.labels import window_labels
from apnea_torch._preprocess.segments import Preprocessing

OURS = "das_ksvd"
WINDOWS = Preprocessing()  # every system is judged on the thesis's windows
LAGS = {"classes": 0, "delayed classes": 20}


def confusion(truth: np.ndarray, chosen: np.ndarray, classes: int) -> Floats:
    counts = np.zeros((classes, classes))
    np.add.at(counts, (truth[truth >= 0], chosen[truth >= 0]), 1)
    return counts


def window_counts(detector: EventFinder, night: Night) -> Arrays:
    """A detector that has no windows labels them from its events, as the reference does."""
    counts = {"window kinds": np.zeros((2, 2))}
    detection = detector.detect(night)
    for name, lag in LAGS.items():
        settings = replace(WINDOWS, lag=lag)
        truth = window_labels(night, settings, kinds=True)
        if isinstance(detector, WindowDetector):
            every = WINDOWS.hop // detector.preprocessing.hop
            probabilities = detection.window_probabilities[::every]
            chosen = probabilities.argmax(axis=1)
            if not lag:
                counts["window kinds"] = confusion(truth - 1, probabilities[:, 1:].argmax(1), 2)
        else:
            found = replace(night, events=tuple(detection.events))
            chosen = window_labels(found, settings, kinds=True)
        counts[name] = confusion(truth, chosen, 3) * detector.tells_kinds
    return counts


def night_counts(detector: EventFinder, record: Record) -> Arrays:
    outcome = judge({"": detector}, record)[""]
    matched, scored, detected = outcome.events
    truth, chosen = np.array(outcome.kinds or [], int).reshape(-1, 2).T
    by_window = window_counts(detector, record.night())
    return by_window | {
        "found kinds": by_window["classes"][1:, 1:],
        "event kinds": confusion(truth, chosen, 2),
        "event F1": np.array([2.0 * matched, scored + detected]),
        "shifted F1": np.array([2.0 * outcome.chance_matches, scored + detected]),
        "AHI error": np.array([abs(outcome.ahi - outcome.reference_ahi), 1.0]),
        "ahis": np.array([outcome.ahi, outcome.reference_ahi]),
    }


def left_out(name: str, fitter: Fitter, records: Sequence[Record], seed: int, work: Path) -> Arrays:
    """Counts by name, with a row for each night."""
    by_night = []
    for record in records:
        path = work / "counts" / f"{name}-{seed}-{record.entry.name}.safetensors"
        if (counts := read_arrays(path)) is None:
            detector = fitter([other for other in records if other is not record], seed)
            write_arrays(path, counts := night_counts(detector, record))
        by_night.append(counts)
    return {key: np.stack([counts[key] for counts in by_night]) for key in by_night[0]}


def figure(counts: Floats) -> Floats:
    """The balanced accuracy of confusions, or the ratio of pairs: pooled, then resampled."""

    def of(sums: Floats) -> Floats:
        return sums[:, 0] / sums[:, 1] if sums.ndim == 2 else balanced_accuracy(sums)

    tally = Tally.of_rows(np.arange(len(counts)), counts.reshape(len(counts), -1))
    return quietly(of, np.vstack([tally.total, tally.resampled()]).reshape(-1, *counts.shape[1:]))


def print_results(results: dict[str, list[Arrays]], nights: Sequence[str]) -> None:
    forms = dict.fromkeys(
        (*LAGS, "window kinds", "found kinds", "event kinds", "event F1", "shifted F1"), ".3f"
    )
    forms["AHI error"] = ".1f"
    figures = {
        name: {key: np.stack([figure(counts[key]) for counts in by_seed]) for key in forms}
        for name, by_seed in results.items()
    }
    rows = [
        [name, *(shown(own[key], forms[key]) for key in forms)] for name, own in figures.items()
    ]
    print_table(["", *forms], rows)
    if ours := figures.get(OURS):
        rows = [
            [name, *(shown(ours[key] - own[key], f"+{forms[key]}") for key in forms)]
            for name, own in figures.items()
            if own is not ours
        ]
        print_table([f"{OURS} less", *forms], rows)
    ahis = {name: np.mean([c["ahis"] for c in own], axis=0).T for name, own in results.items()}
    rows = [["scored", *next(iter(ahis.values()))[1].round(1)]]
    print_table(["AHI", *nights], rows + [[name, *own[0].round(1)] for name, own in ahis.items()])
    sums = {name: sum(c["classes"].sum(axis=0) for c in own) for name, own in results.items()}
    rows = [[name, *recalls(c).round(2)] for name, c in sums.items() if c.any()]
    print_table(["recall", "normal", "apnea", "hypopnea"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("work", type=Path, metavar="WORK")
    parser.add_argument("roots", nargs="+", metavar="DIR")
    parser.add_argument("--only", nargs="+", choices=SYSTEMS, default=list(SYSTEMS))
    parser.add_argument("--seeds", type=int, default=3)
    arguments = parser.parse_args()
    seeds = range(arguments.seeds)
    entries = [entry for root in arguments.roots for entry in folder(root)]
    records, failures = read_records(entries, Cache.at(None), workers=1)
    if failures:
        raise SystemExit(f"Some nights cannot be read: {failures}")
    results = {
        name: [left_out(name, SYSTEMS[name], records, seed, arguments.work) for seed in seeds]
        for name in arguments.only
    }
    print_results(results, [record.entry.name for record in records])


if __name__ == "__main__":
    main()
