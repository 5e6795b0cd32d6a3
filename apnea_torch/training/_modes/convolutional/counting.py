"""Where the convolutional detector puts its events, how many it counts, and how sure that is."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from sklearn.linear_model import LogisticRegression

from apnea_torch._cohorts.records import Record
from apnea_torch._detectors.ahi import counted_seconds, touching
from apnea_torch._detectors.convolutional.detector import ConvolutionalDetector
from apnea_torch._detectors.convolutional.events import Counting
from apnea_torch._detectors.convolutional.network import EPOCH
from apnea_torch._detectors.finder import LEAST_HOURS
from apnea_torch._evaluation.matching import TOLERANCE
from apnea_torch._night import UNLABELLED, Night
from apnea_torch._preprocess.labels import minute_labels, second_labels
from apnea_torch.training._engine.context import Run
from apnea_torch.training._modes.convolutional.examples import LEADS, LabelledNight

COVERAGE = 0.9
_OFFSET = 5.0  # events an hour; errors are relative above this and absolute below
_LEAST_THRESHOLD = 0.05


def timing(nights: Sequence[LabelledNight]) -> Counting:
    """Find where SpO2 is lowest after a label, on average.

    Flags do not say when an event ended, so without events the usual delay stays.
    """

    def lead(chosen: Sequence[LabelledNight]) -> float:
        return float(LEADS[np.sum([night.response for night in chosen], axis=0).argmin()])

    scored = [night for night in nights if night.scored and night.count]
    return Counting(lead(nights), max(lead(scored), 0.0) if scored else Counting.delay)


@dataclass(frozen=True, eq=False)
class Tally:
    """One night's labels beside the detector's probabilities, where both exist.

    `dip_truth` says which dips are scored events, in nights that have them.
    """

    minute_truth: NDArray[np.int8]
    minute_probability: NDArray[np.floating]
    dip_share: NDArray[np.floating]
    events: float
    hours: float
    dip_truth: NDArray[np.bool_] | None = None


def tally(detector: ConvolutionalDetector, night: Night, events_per_flag: float) -> Tally:
    found = detector.detect(night)
    truth, by_minute = minute_labels(night), detector.summarise(night, found).minute_probability
    judged = (truth != UNLABELLED) & np.isfinite(by_minute)
    seconds = counted_seconds(night) & (second_labels(night) != UNLABELLED)
    if night.scored:
        events = float(len(touching(night.events, seconds)))
    else:
        flags = np.nan_to_num(LabelledNight.of(night, 1).counts[: len(seconds) // EPOCH, 0])
        events = events_per_flag * float(flags @ seconds[EPOCH // 2 :: EPOCH][: len(flags)])
    ends = (found.candidates.nadir - detector.counting.delay).clip(0).astype(int)
    shares, ends = found.candidates.share[seconds[ends]], ends[seconds[ends]]
    hours = float(seconds.sum()) / 3600
    scored_ends = [event.end for event in night.events]
    real = claimed_dips(scored_ends, ends, shares, TOLERANCE) if night.scored else None
    return Tally(truth[judged], by_minute[judged], shares, events, hours, real)


def claimed_dips(
    labels: Iterable[float], places: NDArray, shares: NDArray[np.floating], reach: float
) -> NDArray[np.bool_]:
    """Each label, given by its time, takes the likeliest free dip whose place is within `reach`."""
    taken = np.zeros(len(places), bool)
    for label in labels:
        near = np.flatnonzero((np.abs(places - label) <= reach) & ~taken)
        if len(near):
            taken[near[shares[near].argmax()]] = True
    return taken


def calibrate(
    detector: ConvolutionalDetector, records: Sequence[Record], events_per_flag: float, run: Run
) -> ConvolutionalDetector:
    tallies = run.ranks.map(
        lambda record: tally(detector, record.night(), events_per_flag), records, "Calibrating"
    )
    minute_threshold = run.operating_point.threshold(
        np.concatenate([night.minute_truth for night in tallies]),
        np.concatenate([night.minute_probability for night in tallies]),
    )
    threshold = _matching_threshold(tallies)
    counting = replace(
        detector.counting,
        threshold=threshold,
        platt=_platt(tallies, threshold),
        interval=interval(tallies, threshold),
    )
    if counting.interval is None:
        run.say("Too few nights to give the AHI an interval: it takes 9 of an hour or more.")
    return replace(
        detector,
        counting=counting,
        minute_threshold=0.5 if minute_threshold is None else minute_threshold,
    )


def _platt(tallies: Sequence[Tally], threshold: float) -> tuple[float, float] | None:
    """Fitted on the dips that count as events. None unless a larger share is more often real."""
    scored = [night for night in tallies if night.dip_truth is not None]
    if not scored:
        return None
    shares = np.concatenate([night.dip_share for night in scored])
    real = np.concatenate([np.asarray(night.dip_truth) for night in scored])[shares > threshold]
    if real.all() or not real.any():
        return None
    fitted = LogisticRegression().fit(np.log(shares[shares > threshold])[:, None], real)
    return (fitted.coef_.item(), fitted.intercept_.item()) if fitted.coef_.item() > 0 else None


def _matching_threshold(tallies: Sequence[Tally]) -> float:
    """The threshold at which as many events are found as were labelled."""
    ranked = np.sort(np.concatenate([[0.0], *(night.dip_share for night in tallies)]))[::-1]
    wanted = min(round(sum(night.events for night in tallies)), len(ranked) - 1)
    return float(ranked[wanted].clip(_LEAST_THRESHOLD, 1 - _LEAST_THRESHOLD))


def interval(
    tallies: Sequence[Tally], threshold: float
) -> tuple[float, float, float, float] | None:
    """A conformal interval for the ratio of labelled to found events an hour, each plus 5."""
    errors = sorted(
        abs(math.log((night.events / night.hours + _OFFSET) / (found / night.hours + _OFFSET)))
        for night in tallies
        if night.hours >= LEAST_HOURS
        for found in [int((night.dip_share > threshold).sum())]
    )
    rank = math.ceil(COVERAGE * (len(errors) + 1))
    if rank > len(errors):
        return None
    ratio = math.exp(errors[rank - 1])
    return 1 / ratio, _OFFSET * (1 / ratio - 1), ratio, _OFFSET * (ratio - 1)
