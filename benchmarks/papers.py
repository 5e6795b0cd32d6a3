"""Every table of docs/results.md: the binary papers' experiments under one protocol.

    python benchmarks/papers.py DIR WORK [--only TABLE...]

DIR's nights.csv marks nights as train or test. Each system trains on all training nights and takes
its thresholds of best accuracy from them. Results are kept in WORK, so a stopped run continues;
after a change to the code or the nights, give a new WORK.
"""

import argparse
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from best_common import read_split
from papers_fits import Bench
from tables import print_table, shown

from apnea_torch._detectors.desaturation import rules
from apnea_torch._evaluation.significance import seed_error
from apnea_torch._evaluation.tally import RESAMPLES, Floats, interval

Figures = dict[str, Floats]  # by name: a row for each seed, of the estimate and its resamples
WINDOWS, AUC, MINUTES = "window accuracy", "minute AUC", "minute accuracy"
MEASURES = ("dcaf", "kl", "jeffreys", "js", "fisher")
RULES = {
    "Largest fall in 90 s": rules.LargestFall(),
    "ODI3": rules.Odi(drop=3.0),
    "ODI4": rules.Odi(drop=4.0),
    "After Chiner": rules.Chiner(),
    "After Vazquez": rules.Vazquez(),
    "After Schlotthauer": rules.Schlotthauer(),
}
# Atoms kept, of 128, and active. The windows have rank 18, so more active atoms change nothing.
GRID = {12: (1, 3, 6), 38: (1, 5, 18), 64: (3, 9, 18), 115: (5, 18)}
EQUAL_SIZE = "experiment=thesis_mdas_od mode.atoms=64 classifier.hidden=32"


def fitted(bench: Bench, systems: Sequence[str], seeds: int, draws: int = 1) -> dict[str, Figures]:
    """A seed's random draws are averaged, so the spread over seeds includes their luck."""
    rows: dict[str, list] = {system: [] for system in systems}
    for seed in range(seeds):
        for system in systems:
            rows[system].append(bench.trained(system, seed, draws if "random" in system else 1))
    return {
        system: {name: np.stack([fit[name].mean(axis=0) for fit in fits]) for name in fits[0]}
        for system, fits in rows.items()
    }


def lead(figures: Figures, other: Figures, name: str) -> str:
    """In percentage points, paired by subject and by seed."""
    return "" if figures is other else shown(100 * (figures[name] - other[name]), "+.1f")


def against_rules(bench: Bench) -> None:
    mdcs = fitted(bench, [""], seeds=3)[""]
    rows = [["MDCS", shown(mdcs[AUC]), "", shown(mdcs[MINUTES]), "", ""]]
    for name, finder in RULES.items():
        rule = bench.rule(finder)
        cells = [cell for f in (AUC, MINUTES) for cell in (shown(rule[f]), lead(mdcs, rule, f))]
        rows.append([name, *cells, f"{rule['with own threshold'][0, 0]:.3f}"])
    print_table(["", AUC, "MDCS's lead", MINUTES, "MDCS's lead", "with own threshold"], rows)


def measures(bench: Bench) -> None:
    names = (*MEASURES, "random")
    systems = [f"experiment=paper2018 measure={name}" for name in names]
    results = dict(zip(names, fitted(bench, systems, seeds=10, draws=24).values(), strict=True))
    dcaf, random = results["dcaf"], results["random"]
    for window, auc in ((WINDOWS, AUC), (f"training {WINDOWS}", f"training {AUC}")):
        rows = [
            [
                name,
                shown(own[window]),
                lead(own, random, window),
                lead(own, dcaf, window),
                shown(own[auc]),
                lead(own, random, auc),
            ]
            for name, own in results.items()
        ]
        print_table(["measure", window, "less random", "less DCAF", auc, "less random"], rows)
    times = np.array([[bench.milliseconds(s, seed) for s in systems[:-1]] for seed in range(10)])
    rows = []
    for name, own in zip(MEASURES, times.T, strict=True):
        low, high = interval(own.mean() + seed_error(own, RESAMPLES))
        rows.append([name, f"{own.mean():.1f} ({low:.1f} to {high:.1f})"])
    print_table(["measure", "milliseconds"], rows)


def size_by_sparsity(bench: Bench) -> None:
    cells = {
        (atoms, active): [
            f"classifier=elm mode.atoms={atoms} mode.sparsity={active} measure={name}"
            for name in ("random", "dcaf", "kl")
        ]
        for atoms, counts in GRID.items()
        for active in counts
    }
    results = fitted(bench, [system for own in cells.values() for system in own], seeds=5, draws=6)
    smallest, rows = results[cells[12, 1][1]], []
    for cell, systems in cells.items():
        random, dcaf, kl = (results[system] for system in systems)
        leads = [lead(*pair, WINDOWS) for pair in ((dcaf, smallest), (dcaf, random), (kl, random))]
        rows.append([*cell, shown(dcaf[WINDOWS]), *leads])
    header = ["atoms", "active", f"DCAF's {WINDOWS}", "less the first row"]
    print_table([*header, "DCAF less random", "KL less random"], rows)


def print_pairs(bench: Bench, pairs: Sequence[tuple[str, str]], seeds: int, draws: int = 1) -> None:
    """The first system of each pair, and its lead over the second."""
    results = fitted(bench, list(dict.fromkeys(s for pair in pairs for s in pair)), seeds, draws)
    rows = []
    for system, other in pairs:
        own, rival = results[system], results[other]
        cells = [cell for f in (WINDOWS, AUC) for cell in (shown(own[f]), lead(own, rival, f))]
        rows.append([system or "default", other or "default", *cells])
    print_table(["system", "against", WINDOWS, "lead", AUC, "lead"], rows)


def parts(bench: Bench) -> None:
    changes = ["", "measure=kl", "measure=random", "learner=nocica", "learner=mod"]
    changes += [f"classifier={name}" for name in ("svm", "elm", "sparse_lda")]
    print_pairs(bench, [(change, "") for change in changes], seeds=3, draws=8)


def redundancy(bench: Bench) -> None:
    phi1, phi2, phi4 = (f"experiment=paper2018 dictionary=phi{size}" for size in (1, 2, 4))
    pairs = [(phi2, phi1), (phi4, phi1), (EQUAL_SIZE, "experiment=thesis_mdas_cd")]
    pairs += [(f"experiment=thesis_{m}_od", f"experiment=thesis_{m}_cd") for m in ("mdcs", "full")]
    print_pairs(bench, pairs, seeds=5)


def thesis(bench: Bench) -> None:
    names = [f"{mode}_{shape}" for mode in ("mdcs", "full", "mdas") for shape in ("od", "cd")]
    pairs = [(f"experiment=thesis_{name}", "experiment=thesis_mdcs_od") for name in names]
    print_pairs(bench, pairs, seeds=5)


def main() -> None:
    makers = (against_rules, measures, size_by_sparsity, redundancy, thesis, parts)
    tables = {maker.__name__: maker for maker in makers}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("root", type=Path, metavar="DIR")
    parser.add_argument("work", type=Path, metavar="WORK")
    parser.add_argument("--only", nargs="+", choices=tables, default=list(tables))
    arguments = parser.parse_args()
    train, test = (read_split(arguments.root, split) for split in ("train", "test"))
    bench = Bench(train, test, arguments.work)
    for name in arguments.only:
        print(f"## {name}\n", flush=True)
        tables[name](bench)


if __name__ == "__main__":
    main()
