"""The algorithms that learn a dictionary, with their settings."""

from collections.abc import Callable
from dataclasses import asdict, dataclass
from typing import Annotated, Any, ClassVar, Literal

from annotated_types import Interval
from torch import Tensor

from apnea_torch._settings import Count, Positive
from apnea_torch.sparse import ksvd, mod, nocica


@dataclass(frozen=True)
class Learner:
    """A function of `apnea_torch.sparse`, whose keyword arguments are the fields."""

    function: ClassVar[Callable[..., Tensor]]
    iterations: Count = 30

    def __call__(self, signals: Tensor, n_atoms: int, sparsity: int, **options: Any) -> Tensor:
        return type(self).function(signals, n_atoms, sparsity, **asdict(self), **options)


@dataclass(frozen=True)
class Ksvd(Learner):
    function = ksvd
    update: Literal["approximate", "exact"] = "approximate"


@dataclass(frozen=True)
class Mod(Learner):
    function = mod


@dataclass(frozen=True)
class Nocica(Learner):
    function = nocica
    noise: Positive = 0.2
    learning_rate: Annotated[float, Interval(gt=0, le=1)] = 1.0
    map_steps: Count = 20
