import json
import shutil
import subprocess
import sys

import pytest

from apnea_torch._cli.configured import CONF
from apnea_torch._runs.launch import _started_by_others
from tests.runs.test_python_interface import same_weights
from tests.runs.test_resume import unfinished

TWO = ["trainer=ddp", "trainer.accelerator=cpu", "trainer.devices=2"]


def train(*arguments):
    command = [sys.executable, CONF.parent / "train.py", *arguments]
    return subprocess.run(command, capture_output=True, text=True, timeout=500, check=False)


def test_two_processes_match_one_also_in_a_sweep(trained, small, tmp_path):
    sweep = [
        "classifier.epochs=3",
        "classifier.optimizer=adamw,scg",
        f"hydra.sweep.dir={tmp_path}",
    ]
    # The first job finds the work of one process, stopped after its last epoch.
    resumed = shutil.copytree(trained, tmp_path / "0", ignore=shutil.ignore_patterns("tensorboard"))
    unfinished(resumed)
    done = train("-m", *small, *TWO, *sweep, "hydra.sweep.subdir=${hydra.job.num}")
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("The run is in") == 2
    assert same_weights(resumed / "model.safetensors", trained / "model.safetensors")

    one = json.loads((trained / "metrics.json").read_text())
    for path in tmp_path.glob("*/metrics.json"):
        two = json.loads(path.read_text())
        assert two["baselines"]["odi3"]["minute"] == one["baselines"]["odi3"]["minute"]
        assert two["minute"]["count"] == one["minute"]["count"]
        assert two["minute"]["auc"] == pytest.approx(one["minute"]["auc"], abs=0.03)
        assert len(list((path.parent / "tensorboard").iterdir())) == 1


def test_a_mistake_found_by_one_rank_is_reported_plainly(tmp_path):
    done = train(*TWO, "data.nights=2", f"hydra.run.dir={tmp_path}")
    assert done.returncode == 1
    assert "left to train on" in done.stderr
    assert "Traceback" not in done.stderr


def test_a_process_started_by_srun_finds_its_place(monkeypatch):
    place = {
        "NTASKS": 8,
        "NTASKS_PER_NODE": 4,
        "PROCID": 6,
        "LOCALID": 2,
        "NODEID": 1,
        "JOB_ID": 1234,
    }
    for name, value in (place | {"NODELIST": "localhost"}).items():
        monkeypatch.setenv(f"SLURM_{name}", str(value))
    assert _started_by_others() is None  # a batch script without srun
    monkeypatch.setenv("SLURM_STEP_NUM_TASKS", "8")
    found = _started_by_others()
    assert [found[name] for name in ("RANK", "LOCAL_RANK", "GROUP_RANK", "WORLD_SIZE")] == list(
        "6218"
    )
