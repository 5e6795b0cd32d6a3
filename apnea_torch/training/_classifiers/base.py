"""What a classifier learns from, and what a classifier's settings do."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from apnea_torch._detectors.coded.networks import Network
from apnea_torch.training._engine.context import Run
from apnea_torch.training._engine.ranks import Ranks

_CHUNK = 8192


@dataclass(frozen=True, eq=False)
class Features:
    """This rank's share of the feature vectors (n, K) and their labels (n,)."""

    values: Tensor
    labels: Tensor
    n_classes: int
    ranks: Ranks

    @cached_property
    def class_sizes(self) -> Tensor:
        """Over all ranks."""
        return self.ranks.total(torch.bincount(self.labels, minlength=self.n_classes))

    def balanced_chunks(self) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
        """Values, labels and weights. Every class weighs the same, and all ranks' weights 1."""
        sizes = self.class_sizes.double()
        weights = 1 / (sizes * sizes.count_nonzero())
        for values, labels in zip(
            self.values.split(_CHUNK), self.labels.split(_CHUNK), strict=True
        ):
            yield values, labels, weights[labels]


class Classifier(ABC):
    """A dataclass of settings, named by a file in conf/classifier."""

    @abstractmethod
    def fit(self, train: Features, tuning: Features, run: Run) -> Network:
        """A network on the CPU, the same on every rank. Torch's seed has been set."""
