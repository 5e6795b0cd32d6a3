"""Check a GPU's kernels against the CPU's, and time all three paths and the batched OMP package.

    pip install orthogonal-matching-pursuit-gpu
    python benchmarks/speed_gpu.py [--device cuda:0] [--signals 100000]

The signals are synthetic. The exit status is 1 if a path disagrees or the Triton kernels are not
in use. Without a GPU, TRITON_INTERPRET=1 and --device cpu --signals 2 try the script itself.
"""

import argparse
import os
import time
from collections.abc import Callable
from functools import partial
from typing import Any
from unittest.mock import patch

import torch
from torch import Tensor

from apnea_torch.sparse import Codes, ksvd, omp
from apnea_torch.sparse._paths import kernel_path
from apnea_torch.sparse._threads import thread_count

try:
    from orthogonal_matching_pursuit_gpu import run_omp
except ImportError:
    run_omp = None

LENGTH = 128
DICTIONARIES = {"phi1": (128, 16), "phi2": (256, 32), "phi4": (512, 64)}
PATHS = {"CPU kernels": "auto", "Triton kernels": "triton", "tensor path": "tensor"}
COMPARED = 2000  # Signals whose codes are compared.
PACKAGE_BATCH = 10_000  # Its memory grows with signals x sparsity x atoms.


class Bench:
    """Runs a call on each path, and prints its time and its distance from the CPU kernels."""

    def __init__(self, device: torch.device, paths: list[str]) -> None:
        self.device, self.paths, self.failed = device, paths, False
        self.repeats = 3 if device.type == "cuda" else 1

    def on(self, path: str, call: Callable[..., Any], *tensors: Tensor) -> tuple[float, Any, Any]:
        """The best time after a first call, which compiles, and the first and last results."""
        moved = [tensor.to("cpu" if path == "CPU kernels" else self.device) for tensor in tensors]
        seconds = []
        with patch.dict(os.environ, APNEA_TORCH_KERNELS=PATHS.get(path, "auto")):
            first = call(*moved)
            for _ in range(self.repeats):
                self._wait()
                start = time.perf_counter()
                last = call(*moved)
                self._wait()
                seconds.append(time.perf_counter() - start)
        return min(seconds), first, last

    def _wait(self) -> None:
        if self.device.type == "cuda":
            torch.cuda.synchronize(self.device)

    def verdict(self, agrees: bool, repeats: bool) -> str:
        self.failed |= not (agrees and repeats)
        return "DISAGREES" if not agrees else "ok" if repeats else "DOES NOT REPEAT"

    def omp(self, title: str, signals: Tensor, atoms: Tensor, sparsity: int, ties: bool) -> None:
        """With `ties`, rounding picks the last atoms, so only the residual must agree."""
        print(f"\n{title:40}{'signals/s':>12}{'same codes':>12}{'residual':>10}")
        shown = signals[:COMPARED]
        wanted = omp(shown, atoms, sparsity).to_dense()

        def row(name: str, rate: float, codes: Tensor) -> bool:
            # A near tie in float32 sends the odd signal down another road.
            same = float(((codes - wanted).norm(dim=1) <= 1e-3 * wanted.norm(dim=1)).float().mean())
            error, least = ((shown - c @ atoms).norm() / shown.norm() for c in (codes, wanted))
            print(f"  {name:38}{rate:12,.0f}{same:12.1%}{error:10.5f}", end="  ")
            allowed = 0.02 + 1 / len(shown)
            return bool(abs(error - least) < 0.02 * allowed) and (ties or same >= 1 - allowed)

        for path in self.paths:
            seconds, first, last = self.on(path, partial(omp, sparsity=sparsity), signals, atoms)
            head = Codes(last.indices[:COMPARED], last.values[:COMPARED], len(atoms))
            agrees = row(path, len(signals) / seconds, head.to_dense().cpu())
            print(self.verdict(agrees, torch.equal(first.values, last.values)), flush=True)
        if run_omp and not ties:
            batch = signals[:PACKAGE_BATCH]
            package = partial(
                run_omp, n_nonzero_coefs=sparsity, tol=None, normalize=False, fit_intercept=False
            )
            seconds, _, codes = self.on("package", package, atoms.T, batch)
            row("batched OMP package", len(batch) / seconds, codes[:COMPARED].float().cpu())
            print()

    def ksvd(self, title: str, signals: Tensor, n_atoms: int, sparsity: int) -> None:
        """Atoms are compared in float64, where no tie parts the paths; errors in float32."""
        print(f"\n{title:40}{'ms each':>12}{'atoms differ':>14}{'error':>8}")
        iterations = 5 if self.device.type == "cuda" else 1
        start = ksvd(signals, n_atoms, sparsity, 1)

        def learn(signals: Tensor, iterations: int = iterations) -> tuple[Tensor, float]:
            errors: list[float] = []
            options = {"initial": start, "on_iteration": lambda *state: errors.append(state[2])}
            return ksvd(signals, n_atoms, sparsity, iterations, **options).cpu(), errors[-1]

        once = partial(learn, iterations=1)
        wanted_atoms, wanted_error = once(signals.double())[0], learn(signals)[1]
        for path in self.paths:
            seconds, first, (atoms, error) = self.on(path, learn, signals)
            gap = float((self.on(path, once, signals.double())[1][0] - wanted_atoms).abs().max())
            agrees = gap < 1e-6 and abs(error - wanted_error) < 0.02 * wanted_error + 1e-3
            verdict = self.verdict(agrees, torch.equal(first[0], atoms))
            milliseconds = seconds / iterations * 1e3
            print(f"  {path:38}{milliseconds:12.1f}{gap:14.1e}{error:8.4f}  {verdict}", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--device", type=torch.device, default="cuda")
    parser.add_argument("--signals", type=int, default=100_000)
    arguments = parser.parse_args()
    device, n = arguments.device, arguments.signals
    if device.type == "cuda" and not torch.cuda.is_available():
        parser.error("torch sees no GPU here.")
    name = torch.cuda.get_device_name(device) if device.type == "cuda" else device.type
    print(f"{name}, torch {torch.__version__}; the CPU kernels use {thread_count()} threads.")
    os.environ["APNEA_TORCH_KERNELS"] = "auto" if device.type == "cuda" else "triton"
    fused = kernel_path(device) == "triton"
    os.environ["APNEA_TORCH_KERNELS"] = "auto"
    print("The Triton kernels are " + ("in use." if fused else "NOT IN USE."))
    if not run_omp:
        print("To time the batched OMP package too: pip install orthogonal-matching-pursuit-gpu")
    bench = Bench(device, [path for path in PATHS if fused or path != "Triton kernels"])

    torch.manual_seed(0)
    noise = torch.randn(n, LENGTH)
    mixing = torch.randn(18, LENGTH) * torch.logspace(0, -1, 18)[:, None]
    filtered = torch.randn(n, 18) @ mixing  # As filtered segments, they span 18 dimensions.
    for name, (n_atoms, sparsity) in DICTIONARIES.items():
        atoms = torch.nn.functional.normalize(torch.randn(n_atoms, LENGTH))
        bench.omp(f"OMP, {name}", noise, atoms, sparsity, ties=False)
    awkward, atoms = filtered.clone(), (torch.randn(75, 18) @ mixing).repeat(2, 1)
    awkward[::7] = 0
    bench.omp("OMP, rank 18, flat signals, equal atoms", awkward, atoms, 37, ties=True)
    bench.ksvd("K-SVD iteration, a DAS-KSVD round", noise[:1500], 128, 25)
    bench.ksvd("K-SVD iteration, a class of phi1", filtered, 64, 16)
    raise SystemExit(int(bench.failed or not fused))


if __name__ == "__main__":
    main()
