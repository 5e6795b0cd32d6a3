"""Printing the benchmarks' figures as Markdown tables, with intervals."""

from collections.abc import Sequence

from apnea_torch._evaluation.significance import seed_error
from apnea_torch._evaluation.tally import RESAMPLES, Floats, interval


def shown(by_seed: Floats, form: str = ".3f") -> str:
    """The mean over seeds, with a 95% interval over subjects, seeds and draws.

    `by_seed` has a row for each seed: the estimate, then its resamples.
    """
    mean = by_seed.mean(axis=0)
    bounds = interval(mean[1:] + seed_error(by_seed[:, 0], RESAMPLES))
    return f"{mean[0]:{form}} ({bounds[0]:{form}} to {bounds[1]:{form}})" if bounds else ""


def print_table(header: Sequence[str], rows: Sequence[Sequence[object]]) -> None:
    lines = [" | ".join(map(str, cells)) for cells in (header, *rows)]
    lines = [f"| {line} |" for line in lines]
    print(lines[0], "|---" * len(header) + "|", *lines[1:], "", sep="\n", flush=True)
