"""Kill a run with SIGKILL at random moments, and compare its model with an unbroken run's.

python benchmarks/resume.py [--kills 10] [OVERRIDE...]

On one trainer the files must be identical. When the trainer changes after each kill, the minute AUC
must differ from the unbroken run's by no more than the AUCs of three seeds do from each other.
"""

import argparse
import json
import os
import random
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from itertools import cycle, repeat
from pathlib import Path

TRAIN = Path(__file__).resolve().parents[1] / "train.py"
ONE = ["trainer=cpu"]
TWO = ["trainer=ddp", "trainer.accelerator=cpu", "trainer.devices=2"]


def start(folder: Path, overrides: list[str]) -> subprocess.Popen[str]:
    """Start a run with a cache of its own, and wait until it begins to learn."""
    places = [f"hydra.run.dir={folder / 'run'}", f"cache_dir={folder / 'cache'}"]
    process = subprocess.Popen(
        [sys.executable, str(TRAIN), *overrides, *places],
        stderr=subprocess.PIPE,
        stdout=subprocess.DEVNULL,
        text=True,
        start_new_session=True,  # so that a kill reaches every rank
    )
    assert process.stderr is not None
    for line in process.stderr:
        if line.startswith(("Learning", "Training")):
            print(f"{folder.name}, {overrides[-1]}: {line.strip()}", flush=True)
            break
    return process


def finish(process: subprocess.Popen[str]) -> None:
    errors = process.communicate()[1]
    if process.returncode:
        sys.exit(errors)


def interrupt(folder: Path, commands: Iterator[list[str]], kills: int, seconds: float) -> int:
    """Finish a run that learns for `seconds` when unbroken. Returns the kills that met it alive."""
    rng, hits = random.Random(0), 0
    for _ in range(kills):
        process = start(folder, next(commands))
        time.sleep(rng.uniform(0, 1.8 * seconds / kills))
        if process.poll() is None:
            os.killpg(process.pid, signal.SIGKILL)
            hits += 1
        process.communicate()
    finish(start(folder, next(commands)))
    return hits


def model(folder: Path) -> Path:
    return folder / "run" / "model.safetensors"


def auc(folder: Path) -> float:
    return json.loads((folder / "run" / "metrics.json").read_text())["minute"]["auc"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=10)
    arguments, overrides = parser.parse_known_args()
    with tempfile.TemporaryDirectory() as scratch:
        seeds = [Path(scratch, f"seed {seed}") for seed in range(3)]
        for seed, folder in enumerate(seeds):
            process, began = start(folder, [*overrides, f"seed={seed}", *ONE]), time.time()
            finish(process)
            seconds = model(folder).stat().st_mtime - began

        same, mixed = Path(scratch, "one trainer"), Path(scratch, "changing trainers")
        hits = interrupt(same, repeat(overrides + ONE), arguments.kills, seconds)
        identical = model(same).read_bytes() == model(seeds[0]).read_bytes()
        print(f"{hits} kills; the model files are {'identical' if identical else 'DIFFERENT'}.")

        trainers = cycle([overrides + ONE, overrides + TWO])
        hits = interrupt(mixed, trainers, arguments.kills, seconds)
        aucs = [auc(folder) for folder in seeds]
        within = abs(auc(mixed) - aucs[0]) <= max(aucs) - min(aucs)
        print(
            f"{hits} kills; minute AUC {auc(mixed):.4f}, {'within' if within else 'OUTSIDE'} the "
            f"spread of the unbroken seeds ({', '.join(f'{value:.4f}' for value in aucs)})."
        )
        sys.exit(not (identical and within))


if __name__ == "__main__":
    main()
