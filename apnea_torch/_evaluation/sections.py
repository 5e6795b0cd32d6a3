"""The sections of metrics.json: figures, their intervals, and why any is undefined."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from apnea_torch._evaluation import statistics as stat
from apnea_torch._evaluation.outcomes import Verdicts
from apnea_torch._evaluation.roc import Roc
from apnea_torch._evaluation.tally import Statistic, Tally, interval, quietly

_SCORE_BINS = 1024  # for resampling an AUC; the AUC itself is exact
_ONE_CLASS = "a class does not occur in the reference"


@dataclass
class Section:
    """Figures by name. `draws` keeps each one's resamples, for paired comparisons."""

    values: dict[str, Any] = field(default_factory=dict)
    intervals: dict[str, list[float] | None] = field(default_factory=dict)
    undefined: dict[str, str] = field(default_factory=dict)
    draws: dict[str, NDArray[np.float64]] = field(default_factory=dict)
    curves: dict[str, dict[str, list[float]]] = field(default_factory=dict)

    def measure(self, tally: Tally, otherwise: str, **statistics: Statistic) -> None:
        """Add statistics of a tally. `otherwise` is the reason given for one that is undefined."""
        total, resampled = tally.total, tally.resampled()
        for name, statistic in statistics.items():
            value = float(quietly(statistic, total))
            if not np.isfinite(value):
                self.omit(otherwise, name)
                continue
            self.values[name], self.intervals[name] = value, None
            if tally.counts.shape[0] > 1:  # resampling one subject would claim certainty
                self.draws[name] = quietly(statistic, resampled)
                self.intervals[name] = interval(self.draws[name])

    def measure_auc(
        self, name: str, subjects: NDArray[np.integer], truth: NDArray, scores: NDArray
    ) -> None:
        levels = np.unique(scores)
        if len(levels) > _SCORE_BINS:
            levels = np.unique(np.quantile(np.sort(scores), np.linspace(0, 1, _SCORE_BINS)))
        cells = (truth, np.searchsorted(levels, scores))
        self.measure(
            Tally.of_cells(subjects, cells, (2, len(levels))), _ONE_CLASS, **{name: stat.auc}
        )
        if self.values[name] is not None:
            roc = Roc.of(truth, scores)
            self.values[name], self.curves[name] = roc.area, roc.thinned()

    def omit(self, reason: str, *names: str) -> None:
        for name in names:
            self.values[name], self.undefined[name] = None, reason

    def nest(self, name: str, section: "Section") -> None:
        self.values[name] = section.as_json()
        self.draws |= {f"{name}.{key}": draws for key, draws in section.draws.items()}
        self.curves |= {f"{name}.{key}": points for key, points in section.curves.items()}

    def as_json(self) -> dict[str, Any]:
        extras = {"intervals": self.intervals, "undefined": self.undefined}
        return self.values | {name: extra for name, extra in extras.items() if extra}


def classification(
    subjects: NDArray[np.integer], verdicts: Verdicts, classes: Sequence[str]
) -> Section:
    """Item i of `verdicts` comes from subject `subjects[i]`."""
    size = len(classes)
    tally = Tally.of_cells(subjects, (verdicts.truth, verdicts.chosen), (size, size))
    section = Section({"count": len(subjects)})
    section.measure(
        tally, _ONE_CLASS, accuracy=stat.accuracy, balanced_accuracy=stat.balanced_accuracy
    )
    if size == 2:
        section.measure_auc("auc", subjects, verdicts.truth, verdicts.scores)
        section.measure(
            tally,
            _ONE_CLASS,
            sensitivity=stat.sensitivity,
            specificity=stat.specificity,
            f1=stat.f1,
        )
    else:
        section.measure(tally, _ONE_CLASS, macro_f1=stat.macro_f1)
    recalls = quietly(stat.recalls, tally.total)
    section.values |= {
        "classes": list(classes),
        "recall": [None if np.isnan(recall) else recall for recall in recalls.tolist()],
        "confusion": tally.total.astype(int).tolist(),
    }
    if np.isnan(recalls).any():
        section.undefined["recall"] = _ONE_CLASS
    return section
