"""What every model that a run can store has in common."""

from abc import ABC, abstractmethod
from typing import Any, Self

from torch import Tensor

from apnea_torch._detectors.model_file import StoredModel


class Trained(ABC):
    provenance: dict[str, Any]

    @property
    @abstractmethod
    def atoms(self) -> Tensor:
        """The atoms (M, N) that the classifier sees, for figures."""

    @abstractmethod
    def stored(self) -> StoredModel: ...

    @classmethod
    @abstractmethod
    def restore(cls, stored: StoredModel) -> Self: ...
