"""A channel as it was recorded, and the origin of absolute times."""

from dataclasses import dataclass
from datetime import datetime, timedelta

import numpy as np
from numpy.typing import NDArray

EPOCH = datetime(1970, 1, 1)


@dataclass(frozen=True)
class Samples:
    """A channel as recorded. `times` gives each sample's second, where they are not regular."""

    values: NDArray[np.floating]
    period: float
    times: NDArray[np.float64] | None = None


def to_datetime(seconds: float) -> datetime | None:
    try:
        return EPOCH + timedelta(seconds=round(seconds, 3))
    except OverflowError:
        return None
