import pytest
import torch

from apnea_torch import InputError
from apnea_torch.sparse import omp
from apnea_torch.sparse._paths import kernel_path

CPU = torch.device("cpu")


@pytest.mark.parametrize(
    ("choice", "device", "expected"),
    [
        ("", "cpu", "cpu"),
        ("auto", "cpu", "cpu"),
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
