"""What a measure is, and the control that every measure must beat."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from apnea_torch.training._measures.coded import Coded


class Measure(ABC):
    binary: ClassVar[bool] = True

    @abstractmethod
    def __call__(self, coded: Coded, seed: int = 0) -> Tensor: ...


@dataclass(frozen=True)
class Random(Measure):
    """The control: a ranking that ignores the data."""

    binary = False

    def __call__(self, coded: Coded, seed: int = 0) -> Tensor:
        generator = torch.Generator().manual_seed(seed)
        return torch.rand(coded.codes.n_atoms, generator=generator, dtype=torch.float64)
