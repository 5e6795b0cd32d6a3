"""Calibration and thresholds for a window detector, from validation nights."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import minimize
from scipy.special import expit

from apnea_torch._cohorts.records import Record
from apnea_torch._detectors.coded.windows import Readout, WindowDetection, WindowDetector, log_odds
from apnea_torch._detectors.desaturation.rules import Odi
from apnea_torch._evaluation.levels import AHI_LEVELS
from apnea_torch._evaluation.matching import event_counts
from apnea_torch._evaluation.outcomes import Outcome, judge_many
from apnea_torch._night import Night
from apnea_torch.training._engine.context import Run

_RIDGE = 1e-4  # keeps the slope finite where the classes part completely
_DROPS = (1.5, 2.0, 3.0, 4.0)
_PROBABILITIES = (0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7)


def fit_readout(detector: WindowDetector, nights: Sequence[Record], run: Run) -> WindowDetector:
    """`detector` must still have the neutral readout."""
    judge = partial(judge_many, {"": detector}, run.ranks.device)
    outcomes = [judged[""] for judged in run.ranks.map_batches(judge, nights, "Calibrating")]
    truth = np.concatenate([outcome.minutes.truth for outcome in outcomes])
    raw = np.concatenate([outcome.minutes.scores for outcome in outcomes]).astype(float)
    readout = Readout()
    if 0 < truth.sum() < len(truth):
        slope, intercept = platt(log_odds(raw), truth)
        if slope > 0:  # otherwise calibration would turn the ranking over
            readout = Readout(slope, intercept)
    threshold = run.operating_point.threshold(truth, readout.calibrated(raw))
    detector = replace(
        detector,
        readout=readout,
        minute_threshold=0.5 if threshold is None else threshold,
        window_cutoffs=_window_cutoffs(outcomes, run),
    )
    scored = [night for night, o in zip(nights, outcomes, strict=True) if o.events is not None]
    return (
        replace(detector, readout=_best_event_rule(detector, scored, run)) if scored else detector
    )


def platt(evidence: NDArray[np.float64], truth: NDArray[np.integer]) -> tuple[float, float]:
    """The slope and intercept of a logistic regression, without the cost of importing sklearn."""

    def loss(line: NDArray[np.float64]) -> tuple[float, NDArray[np.float64]]:
        logits = line[0] * evidence + line[1]
        errors = expit(logits) - truth
        total = (np.logaddexp(0, logits) - truth * logits).sum() + _RIDGE * line[0] ** 2 / 2
        gradient = np.array([(errors * evidence).sum() + _RIDGE * line[0], errors.sum()])
        return total / len(truth), gradient / len(truth)

    slope, intercept = minimize(loss, np.zeros(2), jac=True, method="L-BFGS-B").x.tolist()
    return slope, intercept


def _window_cutoffs(outcomes: Sequence[Outcome], run: Run) -> dict[str, float]:
    pairs = np.array([(o.reference_ahi, o.window_index) for o in outcomes], float)
    reference, index = pairs[np.isfinite(pairs).all(axis=1)].T
    cutoffs = {
        str(ahi): run.operating_point.threshold(reference >= ahi, index) for ahi in AHI_LEVELS
    }
    return {level: cutoff for level, cutoff in cutoffs.items() if cutoff is not None}


def _best_event_rule(detector: WindowDetector, nights: Sequence[Record], run: Run) -> Readout:
    """The depth and probability that give the best event F1."""
    grid = [
        replace(detector, readout=replace(detector.readout, event_drop=drop, event_probability=p))
        for drop in _DROPS
        for p in _PROBABILITIES
    ]

    def counts(night: Night, found: WindowDetection) -> list[tuple[int, int, int]]:
        by_window = found.window_probabilities
        dips = {drop: Odi(drop=drop).detect(night).events for drop in _DROPS}
        return [event_counts(night, d._events(dips[d.readout.event_drop], by_window)) for d in grid]

    def of_batch(records: Sequence[Record]) -> list[list[tuple[int, int, int]]]:
        batch = [record.night() for record in records]
        return list(map(counts, batch, detector.detect_many(batch, run.ranks.device)))

    by_night = run.ranks.map_batches(of_batch, nights, "Tuning events")
    matched, scored, detected = np.sum(by_night, axis=0).T
    if not matched.any():
        return detector.readout
    return grid[int(np.argmax(matched / (scored + detected)))].readout
