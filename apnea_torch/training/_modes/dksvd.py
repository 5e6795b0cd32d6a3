"""DKSVD (Rolón's thesis, annex C)."""

from dataclasses import dataclass
from typing import Any

from apnea_torch.training._dictionaries.rounds import DksvdRounds, RoundBuilder
from apnea_torch.training._modes.round_mode import RoundMode


@dataclass(frozen=True, kw_only=True)
class Dksvd(RoundMode):
    def _builder(self, **shared: Any) -> RoundBuilder:
        return DksvdRounds(**shared)
