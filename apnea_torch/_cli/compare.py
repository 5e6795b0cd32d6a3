"""apnea-compare: the runs of a sweep as one table and one page."""

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path

from apnea_torch._cli.errors import plain_errors
from apnea_torch._report.text import print_table, printable
from apnea_torch._version import version


def main(argv: Sequence[str] | None = None) -> None:
    with plain_errors():
        _compare(_parser().parse_args(argv))


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="apnea-compare",
        description="Gather the runs of a sweep into comparison.csv and comparison.html.",
        allow_abbrev=False,
    )
    add = parser.add_argument
    add("sweep", type=Path, metavar="SWEEP_DIR", help="a folder with runs in it, at any depth")
    add("--out", type=Path, metavar="DIR", help="where to write (default: SWEEP_DIR)")
    add("--version", action="version", version=f"%(prog)s {version()}")
    return parser


def _compare(arguments: argparse.Namespace) -> None:
    from apnea_torch._report.comparison import PAGE, TABLE, Comparison  # --help need not wait
    from apnea_torch._report.pages import number, plain

    out = arguments.out or arguments.sweep
    comparison = Comparison.of(arguments.sweep)
    comparison.write(out)
    rows = [
        [plain(variant.settings.get(key)) for key in comparison.keys]
        + [str(len(variant.runs))]
        + [number(variant.summary(path)[0], 3) for path in comparison.figures]
        for variant in comparison.variants
    ]
    figures = [path.replace(".", "\n").replace("_accuracy", "") for path in comparison.figures]
    print_table(
        [*comparison.keys, "runs", *figures], rows, text_columns=range(len(comparison.keys))
    )
    for warning in comparison.warnings:
        print(printable(f"warning: {warning}"), file=sys.stderr)
    print(printable(f"Wrote {out / TABLE} and {out / PAGE}."))


if __name__ == "__main__":
    main()
