"""DAS-KSVD (Rolón's thesis, annex D)."""

from dataclasses import dataclass
from typing import Any

from apnea_torch._errors import InputError
from apnea_torch._settings import Count, NonNegative, Share
from apnea_torch.training._dictionaries.rounds import DasKsvdRounds, RoundBuilder
from apnea_torch.training._measures.base import Measure
from apnea_torch.training._modes.round_mode import RoundMode


@dataclass(frozen=True, kw_only=True)
class DasKsvd(RoundMode):
    """`drawn` signals of each class a round; see `DasKsvdRounds` for the rest."""

    measure: Measure
    drawn: Count = 500
    tau1: Share = 0.5
    tau2: NonNegative = 0.1

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.measure.binary:
            raise InputError("mode=das_ksvd ranks atoms among many classes. Use measure=combined.")

    def _builder(self, **shared: Any) -> RoundBuilder:
        return DasKsvdRounds(
            measure=self.measure, per_class=self.drawn, tau1=self.tau1, tau2=self.tau2, **shared
        )
