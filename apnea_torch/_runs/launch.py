"""Choosing devices, and starting a run's processes.

Lightning's own launcher would start them only at the classifier, too late for the dictionary, and
by repeating the command line, which under --multirun repeats the whole sweep.
"""

import os
import pickle
import socket
import sys
from collections.abc import Callable
from dataclasses import dataclass
from datetime import timedelta
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, Literal, TypeVar

import torch
import torch.distributed as dist
import torch.multiprocessing as mp
from joblib import cpu_count

from apnea_torch._errors import InputError
from apnea_torch._files import write_atomically
from apnea_torch._runs.lightning_options import lightning_options
from apnea_torch._settings import Count
from apnea_torch.training._engine.ranks import Ranks

_Result = TypeVar("_Result")
Job = Callable[[Ranks], _Result]
_Precision = Literal[
    "32-true", "bf16-mixed", "16-mixed", "64-true", "32", "bf16", "16", "64", 32, 16, 64
]
_PATIENCE = timedelta(hours=12)  # the others wait while the leading rank reads a large cohort


@dataclass(frozen=True)
class Hardware:
    """`devices` on each of `num_nodes` machines, a process for each. "auto" is every GPU.

    The other settings are Lightning's: see `lightning_options`.
    """

    accelerator: Literal["auto", "cpu", "gpu", "cuda"] = "auto"
    devices: Count | Literal["auto"] = 1
    num_nodes: Count = 1
    precision: _Precision = "32-true"
    callbacks: Any = None
    loggers: Any = None
    profiler: Any = None

    def __post_init__(self) -> None:
        if self.uses_cuda and self.processes > torch.cuda.device_count():
            raise InputError(
                f"trainer asks for {self.processes} CUDA device(s) and torch sees "
                f"{torch.cuda.device_count()}. Use trainer=cpu, or check the driver."
            )

    @property
    def uses_cuda(self) -> bool:
        return (
            torch.cuda.is_available() if self.accelerator == "auto" else self.accelerator != "cpu"
        )

    @property
    def processes(self) -> int:
        """On each machine."""
        if self.devices == "auto":
            return max(torch.cuda.device_count(), 1) if self.uses_cuda else 1
        return self.devices

    def lightning(self, folder: Path) -> dict[str, Any]:
        """Arguments for the Trainer of a run in `folder`."""
        parts = (self.callbacks, self.loggers, self.profiler)
        if self.precision == "32-true" and not any(parts):
            return {}
        return lightning_options(folder, self.precision, *parts)

    def run(self, job: Job[_Result]) -> _Result:
        """Run a picklable job on every rank, and return the leading rank's result."""
        size, started = self.processes * self.num_nodes, _started_by_others()
        if started and int(started["WORLD_SIZE"]) != size:
            raise InputError(
                f"{started['WORLD_SIZE']} processes were started, and trainer.devices x "
                f"trainer.num_nodes is {size}. Use trainer=ddp and make them agree."
            )
        if size == 1:
            return job(Ranks(device=self._device(0)))
        if started:
            return self._join(job, started)
        if self.num_nodes > 1:
            raise InputError(
                "trainer.num_nodes needs a process on each node. Use srun or torchrun."
            )
        return self._spawn(job)

    def _device(self, local_rank: int) -> torch.device:
        return torch.device("cuda", local_rank) if self.uses_cuda else torch.device("cpu")

    def _join(self, job: Job[_Result], environment: dict[str, str]) -> _Result:
        os.environ.update(environment)
        device = self._device(int(os.environ["LOCAL_RANK"]))
        if self.uses_cuda:
            torch.cuda.set_device(device)
        if not dist.is_initialized():  # it outlives the job, for the next one of a sweep
            dist.init_process_group("nccl" if self.uses_cuda else "gloo", timeout=_PATIENCE)
        return job(Ranks(dist.get_rank(), dist.get_world_size(), self.num_nodes, device))

    def _spawn(self, job: Job[_Result]) -> _Result:
        with socket.socket() as probe:
            probe.bind(("127.0.0.1", 0))
            port = probe.getsockname()[1]
        threads = max(min(torch.get_num_threads(), cpu_count()) // self.processes, 1)
        # Answers come by file: a long message would fill a pipe that nobody is reading yet.
        with TemporaryDirectory() as scratch:
            answers = Path(scratch)
            try:
                mp.spawn(_worker, (self, job, port, threads, answers), self.processes)
            except (mp.ProcessExitedException, mp.ProcessRaisedException):
                if not (answers / "fault").exists():
                    raise
                raise InputError((answers / "fault").read_text("utf-8")) from None
            return pickle.loads((answers / "result").read_bytes())


def _worker(
    rank: int, hardware: Hardware, job: Job[Any], port: int, threads: int, answers: Path
) -> None:
    torch.set_num_threads(threads)
    place = _environment(rank, rank, 0, hardware.processes, "127.0.0.1", port)
    try:
        result = hardware._join(job, place)
    except InputError as error:
        write_atomically(answers / "fault", str(error))
        sys.stderr.flush()
        os._exit(1)  # at once: the other ranks may be waiting in a collective
    if rank == 0:
        write_atomically(answers / "result", pickle.dumps(result))
    dist.barrier()
    dist.destroy_process_group()


def _started_by_others() -> dict[str, str] | None:
    """This process's place, if torchrun or srun started several."""
    if int(os.environ.get("WORLD_SIZE", 1)) > 1 and "LOCAL_RANK" in os.environ:
        return {"WORLD_SIZE": os.environ["WORLD_SIZE"]}
    # Unlike SLURM_NTASKS, this is not set in a batch script that runs python without srun.
    if int(os.environ.get("SLURM_STEP_NUM_TASKS", 1)) > 1:
        from lightning.pytorch.plugins.environments import SLURMEnvironment

        slurm = SLURMEnvironment(auto_requeue=False)
        place = (slurm.global_rank(), slurm.local_rank(), slurm.node_rank(), slurm.world_size())
        return _environment(*place, slurm.main_address, slurm.main_port)
    return None


def _environment(
    rank: int, local_rank: int, node: int, size: int, address: str, port: int
) -> dict[str, str]:
    """torchrun's variables, which torch and Lightning both read."""
    names = ("RANK", "LOCAL_RANK", "GROUP_RANK", "WORLD_SIZE", "MASTER_ADDR", "MASTER_PORT")
    return dict(zip(names, map(str, (rank, local_rank, node, size, address, port)), strict=True))
