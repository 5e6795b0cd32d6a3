"""DKSVD (Rolón's thesis, annex C)."""

from dataclasses import dataclass, field
from typing import Any

from apnea_torch._settings import Count, Natural
from apnea_torch.training._classifiers.base import Classifier
from apnea_torch.training._classifiers.sparse_lda import SparseLda
from apnea_torch.training._dictionaries.dictionary import Dictionary
from apnea_torch.training._dictionaries.rounds import DksvdRounds, RoundBuilder
from apnea_torch.training._modes.round_mode import RoundMode


@dataclass(frozen=True, kw_only=True)
class Dksvd(RoundMode):
    """See `DksvdRounds`."""

    dictionary: Dictionary = field(
        default_factory=lambda: Dictionary(by_class=False, per_class=1000)
    )
    classifier: Classifier = field(default_factory=SparseLda)
    rounds: Count = 15
    restarts: Natural = 10

    def _builder(self, **shared: Any) -> RoundBuilder:
        return DksvdRounds(**shared)
