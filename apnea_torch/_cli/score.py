"""apnea-score: events, an AHI and a page for each of some oximeter files."""

import argparse
import json
import os
import sys
from collections import defaultdict
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from apnea_torch._cli.errors import plain_errors
from apnea_torch._cli.forked import in_forks
from apnea_torch._errors import InputError
from apnea_torch._files import unwritable
from apnea_torch._io.reading import find_recordings, read_night
from apnea_torch._progress import track
from apnea_torch._report import outputs
from apnea_torch._report.summary import failure, summarise
from apnea_torch._report.text import print_table, printable

if TYPE_CHECKING:
    from apnea_torch._detectors.finder import EventFinder

_COLUMNS = {
    "ahi": "AHI",
    "severity": "Severity",
    "odi3": "ODI3",
    "odi4": "ODI4",
    "t90_percent": "T90\n%",
    "lowest_spo2": "Lowest\nSpO2",
    "hypoxic_burden": "Hypoxic\nburden",
    "valid_hours": "Valid\nhours",
}
_NAMES_IN_A_WARNING = 5


def main(argv: Sequence[str] | None = None) -> None:
    arguments = _parser().parse_args(argv)
    try:
        with plain_errors():
            succeeded = _run(arguments)
        sys.stdout.flush()
    except (
        BrokenPipeError
    ):  # as under `| head`; Python would complain again when it flushes at exit
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        raise SystemExit(1) from None
    except KeyboardInterrupt:
        raise SystemExit(130) from None
    if not succeeded:
        raise SystemExit(1)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="apnea-score",
        description="Find sleep apnea in overnight pulse oximetry. "
        "A research tool, not a diagnosis.",
        epilog="The exit status is 1 if any file could not be scored; the others still are.",
        allow_abbrev=False,
    )
    add = parser.add_argument
    add("inputs", nargs="+", type=Path, metavar="FILE_OR_DIR", help="EDF, WFDB or oximeter tables")
    add("--model", type=Path, help="a run's model.safetensors (default: the built-in model)")
    add("--out", type=Path, metavar="DIR", help="write summary.csv, and events and a page a night")
    add("--json", action="store_true", help="print a list with an object a night, not a table")
    add("--channel", metavar="NAME", help="the SpO2 channel or column (default: found by name)")
    add("--annotations", type=Path, metavar="FILE", help="events or sleep stages of a single night")
    add("--date-order", choices=("dmy", "mdy"), help="how to read a date such as 05/01/2024")
    return parser


def _run(arguments: argparse.Namespace) -> bool:
    files, all_found = _gather(arguments.inputs)
    names = outputs.distinct_names(files)
    if arguments.annotations and len(files) > 1:
        raise InputError(f"--annotations belongs to one night, not {len(files)}. Name one file.")
    if arguments.out:
        others = [path for path in (arguments.model, arguments.annotations) if path]
        outputs.refuse_to_overwrite(arguments.out, names, files + others)

    from apnea_torch._detectors.loading import load_finder  # slow to import; --help need not wait

    detector = load_finder(arguments.model)
    if arguments.out and files:
        try:
            arguments.out.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise unwritable(arguments.out, error) from error
    kept, failed = [], False
    with in_forks(lambda i: _score(files[i], names[i], detector, arguments), len(files)) as nights:
        if not (arguments.json and sys.stdout.isatty()):  # a bar would tear the streamed list
            nights = track(nights, "Scoring", len(files))
        for summary in _printed_as_json(nights) if arguments.json else nights:
            if summary["error"] is not None:
                failed = True
                _tell(f"error: {summary['error']}")
            if arguments.out or not arguments.json:
                kept.append(summary)
    if not arguments.json:
        _print_nights([summary for summary in kept if summary["error"] is None])
    if arguments.out and files:
        outputs.write_summary(arguments.out, kept)
        _tell(f"Wrote {arguments.out / outputs.SUMMARY}, with events and a page for each night.")
    return all_found and not failed


def _gather(inputs: Sequence[Path]) -> tuple[list[Path], bool]:
    """Each recording once, in the order given, and whether every folder held some."""
    files: dict[str, Path] = {}
    all_found = True
    for path in inputs:
        try:
            found = find_recordings(path) if os.path.isdir(path) else [path]  # noqa: PTH112
            if not found:
                raise InputError(f"{path}: no recordings here. Name EDF, WFDB or table files.")
        except InputError as error:
            _tell(f"error: {error}")
            all_found, found = False, []
        for file in found:
            files.setdefault(os.path.join(os.path.realpath(file.parent), file.name), file)  # noqa: PTH118
    return list(files.values()), all_found


def _score(
    file: Path, name: str, detector: "EventFinder", arguments: argparse.Namespace
) -> dict[str, Any]:
    try:
        night = read_night(
            file,
            annotations=arguments.annotations,
            channel=arguments.channel,
            date_order=arguments.date_order,
            labels="read" if arguments.annotations else "try",
        )
        score = detector.score(night)
        summary = summarise(file, name, night, score, detector.provenance)
        if arguments.out:
            outputs.write_night(arguments.out, summary, night, score, detector)
    except InputError as error:
        return failure(file, name, error)
    return summary


def _printed_as_json(summaries: Iterator[dict[str, Any]]) -> Iterator[dict[str, Any]]:
    """Print the list a night at a time, so that memory does not grow with the batch."""
    print("[", end="")
    for i, summary in enumerate(summaries):
        print("," if i else "", json.dumps(summary, allow_nan=False), sep="\n", end="")
        yield summary
    print("\n]")


def _print_nights(summaries: Sequence[dict[str, Any]]) -> None:
    if not summaries:
        return
    rows, remarks = [], defaultdict(list)
    for summary in summaries:
        cells = {key: _cell(summary[key]) for key in _COLUMNS}
        cells["severity"] += "*" if summary["warnings"] else ""
        rows.append([summary["name"], *cells.values()])
        for kind, mark in (("warnings", "* warning"), ("notes", "note")):
            for remark in summary[kind]:
                remarks[mark, remark].append(summary["name"])
        if summary["time_basis"] == "sleep":
            remarks["note", "Rates are per hour of staged sleep."].append(summary["name"])
    print_table(["Night", *_COLUMNS.values()], rows, text_columns=(0, 2))
    for (mark, remark), names in sorted(remarks.items()):
        more = len(names) - _NAMES_IN_A_WARNING
        who = ", ".join(names[:_NAMES_IN_A_WARNING]) + (f" and {more} more" if more > 0 else "")
        print(printable(f"{mark}: {who}: {remark}"))
    print("AHI is estimated from SpO2 alone. This is a research tool, not a diagnosis.")


def _cell(value: float | str | None) -> str:
    if value is None:
        return "-"
    return value if isinstance(value, str) else f"{value:.1f}"


def _tell(message: str) -> None:
    print(printable(message), file=sys.stderr)


if __name__ == "__main__":
    main()
