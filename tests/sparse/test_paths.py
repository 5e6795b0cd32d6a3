import sys

import pytest
import torch

from apnea_torch import InputError
from apnea_torch.sparse import _paths, _tensor, ksvd, omp
from apnea_torch.sparse._paths import kernel_path

CPU = torch.device("cpu")


@pytest.mark.parametrize(
    ("choice", "device", "expected"),
    [
        ("", "cpu", "cpu"),
        ("auto", "cpu", "cpu"),
        ("triton", "mps", "tensor"),
        ("auto", "mps", "tensor"),
        ("Tensor ", "cpu", "tensor"),
        ("tensor", "cuda", "tensor"),
    ],
)
def test_the_path_follows_the_device_and_the_variable(monkeypatch, choice, device, expected):
    monkeypatch.setenv("APNEA_TORCH_KERNELS", choice)
    assert kernel_path(torch.device(device)) == expected


def test_an_unknown_choice_is_named(monkeypatch):
    monkeypatch.setenv("APNEA_TORCH_KERNELS", "cuda")
    for call in (lambda: kernel_path(CPU), lambda: omp([[1.0]], [[1.0]], 1)):
        with pytest.raises(InputError, match=r"APNEA_TORCH_KERNELS is 'cuda'.*auto, triton or"):
            call()


def test_without_the_interpreter_cpu_tensors_keep_their_kernels(monkeypatch):
    pytest.importorskip("triton")
    monkeypatch.setenv("APNEA_TORCH_KERNELS", "triton")
    assert kernel_path(CPU) == "cpu"


def test_without_triton_a_gpu_takes_the_tensor_path_unless_told_otherwise(monkeypatch, caplog):
    for name in [name for name in sys.modules if name.startswith("apnea_torch.sparse._triton")]:
        monkeypatch.delitem(sys.modules, name)
    monkeypatch.setitem(sys.modules, "triton", None)
    monkeypatch.setattr(_paths, "_kernels_work", _paths._kernels_work.__wrapped__)
    monkeypatch.setenv("APNEA_TORCH_KERNELS", "auto")
    assert kernel_path(torch.device("cuda", 0)) == "tensor"
    assert "ModuleNotFoundError" in caplog.text
    monkeypatch.setenv("APNEA_TORCH_KERNELS", "triton")
    with pytest.raises(InputError, match="not installed"):
        kernel_path(torch.device("cuda", 0))


@pytest.mark.parametrize(
    ("choice", "n", "expected"),
    [
        ("auto", 200, set()),
        ("auto", 40_000, {"encode", "sweep"}),
        ("tensor", 200, {"encode", "sweep"}),
    ],
)
def test_a_problem_too_small_for_the_tensor_path_goes_to_the_cpu(monkeypatch, choice, n, expected):
    signals = torch.randn(n, 64, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    on_cpu, used = ksvd(signals, 8, 2, 1, initial=signals[:8]), set()

    def spy(function):
        return lambda *arguments: used.add(function.__name__) or function(*arguments)

    for function in (_tensor.encode, _tensor.sweep):
        monkeypatch.setattr(_tensor, function.__name__, spy(function))
    monkeypatch.setenv("APNEA_TORCH_KERNELS", choice)
    monkeypatch.setattr(
        _paths, "kernel_path", lambda device: "tensor"
    )  # As on a GPU without Triton.
    torch.testing.assert_close(ksvd(signals, 8, 2, 1, initial=signals[:8]), on_cpu)
    assert used == expected
