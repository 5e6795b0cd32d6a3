import sys

import numpy as np
import pytest

from apnea_torch.kcomplex import Eeg
from apnea_torch.kcomplex._eeg import resample


@pytest.fixture
def break_torchaudio(tmp_path, monkeypatch):
    def install(error):
        (tmp_path / "torchaudio.py").write_text(f"raise {error}('libcudart.so.13: no such file')")
        monkeypatch.syspath_prepend(tmp_path)
        for name in ("torchaudio", "torchaudio.functional"):
            monkeypatch.delitem(sys.modules, name, raising=False)

    return install


@pytest.mark.parametrize("error", ["OSError", "ImportError", "RuntimeError"])
def test_a_sine_is_resampled_when_torchaudio_does_not_load(break_torchaudio, error):
    def sine(rate):
        return 50 * np.sin(2 * np.pi * 2 * np.arange(10 * rate) / rate)

    break_torchaudio(error)
    assert resample(Eeg(sine(256), 256), 50)[6:-6] == pytest.approx(sine(50)[6:-6], abs=0.1)


@pytest.mark.parametrize(("old", "new"), [(200, 50), (256, 50), (173.61, 50), (20, 50), (128, 200)])
def test_scipy_gives_torchaudios_samples(break_torchaudio, old, new):
    pytest.importorskip("torchaudio", exc_type=(ImportError, OSError, RuntimeError))
    eeg = Eeg(np.random.default_rng(0).normal(0, 30, 3001), old)
    expected = resample(eeg, new)
    break_torchaudio("OSError")
    assert resample(eeg, new) == pytest.approx(expected, abs=0.01)
