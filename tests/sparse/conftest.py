import pytest
import torch


@pytest.fixture(params=["kernel", "tensors"])
def path(request, monkeypatch):
    """Run a test on the CPU kernels, and on the CUDA path forced onto the CPU."""
    if request.param == "tensors":
        monkeypatch.setenv("APNEA_TORCH_KERNELS", "tensor")
    return request.param


@pytest.fixture
def planted():
    """Make signals from three atoms each of a random 50 x 20 dictionary; return both."""

    def make(seed=0, n=1500, noise=0.0, dtype=torch.float32):
        generator = torch.Generator().manual_seed(seed)
        atoms = torch.nn.functional.normalize(torch.randn(50, 20, generator=generator), dim=1)
        supports = torch.rand(n, 50, generator=generator).topk(3).indices
        codes = torch.zeros(n, 50).scatter_(1, supports, torch.randn(n, 3, generator=generator))
        signals = codes @ atoms
        signals += noise * signals.std() * torch.randn(n, 20, generator=generator)
        return signals.to(dtype), atoms.to(dtype)

    return make


@pytest.fixture
def low_rank():
    """Signals like filtered segments: 18 dimensions of 128, with flat and repeated rows."""
    generator = torch.Generator().manual_seed(0)
    mixing = torch.randn(18, 128, generator=generator) * torch.logspace(0, -1.5, 18)[:, None]
    signals = torch.randn(600, 18, generator=generator) @ mixing
    signals[::50] = 0
    signals[1::10] = signals[1].clone()
    return signals
