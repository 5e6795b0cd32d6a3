"""Threads for the CPU kernels.

The kernels release the GIL and run on Python threads. Numba's own thread pools would either abort
in a forked child (OpenMP) or when two threads call in at once (workqueue).
"""

import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache

import torch

_LONGEST = 32
_lent: ContextVar[int | None] = ContextVar("threads lent by torch", default=None)


def thread_count() -> int:
    """Torch's thread count, within the CPUs that the system and SLURM allow this process."""
    limits = [_lent.get() or torch.get_num_threads()]
    if hasattr(os, "sched_getaffinity"):
        limits.append(len(os.sched_getaffinity(0)))
    allotted = os.environ.get("SLURM_CPUS_PER_TASK") or os.environ.get("SLURM_CPUS_ON_NODE", "")
    if allotted.isdecimal():
        limits.append(int(allotted))
    return max(1, min(limits))


@contextmanager
def kernels_only() -> Iterator[None]:
    """Lend torch's threads to the kernels.

    Torch's sums then do not depend on the thread count, and its idle workers do not spin on the
    cores that the kernels need.
    """
    threads = torch.get_num_threads()
    if threads == 1:
        yield
        return
    token = _lent.set(threads)
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(threads)
        _lent.reset(token)


@contextmanager
def workers(most: int, device: torch.device) -> Iterator[tuple[ThreadPoolExecutor, int]]:
    """A pool for whole problems, and its size. A problem's result does not depend on that size.

    Torch runs on one thread in each worker, and threads that are left over go to the kernels. On a
    GPU each worker has a stream of its own, since a small problem fills little of the device.
    """
    threads = thread_count()
    size = max(1, min(threads, most))

    def begin() -> None:
        torch.set_num_threads(1)
        _lent.set(threads // size)
        if device.type == "cuda":
            torch.cuda.set_stream(torch.cuda.Stream(device))  # It sets the thread's device too.

    if device.type == "cuda":
        # Torch loads its linear algebra on first use, and fails if two threads get there at once.
        torch.linalg.eigh(torch.ones(1, 1, dtype=torch.float32, device=device))
        torch.cuda.synchronize(device)  # The new streams would not wait for their input.
    with kernels_only():
        pool = ThreadPoolExecutor(size, "sparse-worker", begin)
        try:
            yield pool, size
        finally:
            pool.shutdown(cancel_futures=True)


def for_each(work: Callable[[slice], object], count: int, least: int) -> None:
    """Call `work` on slices that cover `count` items, in no fixed order.

    Slices are multiples of `least`: long at first, since each takes the GIL, and shorter towards
    the end, so that the threads finish together.
    """
    threads = thread_count() if count > least else 1
    slices, first = [], 0
    while first < count:
        share = (count - first) // (2 * threads * least) if threads > 1 else _LONGEST
        slices.append(slice(first, first + least * min(max(1, share), _LONGEST)))
        first = slices[-1].stop
    waiting = iter(slices)

    def drain() -> None:
        try:
            for rows in waiting:
                work(rows)
        finally:
            for _ in waiting:  # After an error or Ctrl-C, leave the other threads nothing to take.
                pass

    helpers = min(threads, len(slices)) - 1
    futures = [_pool(os.getpid()).submit(drain) for _ in range(helpers)]
    drain()
    for future in futures:
        if not future.cancel():
            future.result()


@cache
def _pool(pid: int) -> ThreadPoolExecutor:
    """One pool a process: a forked child inherits its parent's pool but not the threads."""
    return ThreadPoolExecutor(os.cpu_count(), thread_name_prefix=f"sparse-{pid}")
