from math import log

import pytest
import torch
from sklearn.metrics import mutual_info_score
from torch.nn.functional import normalize

from apnea_torch import InputError
from apnea_torch.sparse import omp
from apnea_torch.training._dictionaries.rounds import frequency_excess
from apnea_torch.training._measures import base, binary, combined
from apnea_torch.training._measures.coded import Coded


def coded(signals, labels, dictionary=None, sparsity=2):
    signals, labels = torch.as_tensor(signals).double(), torch.as_tensor(labels)
    dictionary = torch.eye(signals.shape[1]).double() if dictionary is None else dictionary
    codes = omp(signals, dictionary, sparsity)
    return Coded(signals, dictionary, codes, labels, int(labels.max()) + 1)


@pytest.fixture(scope="module")
def worked():
    """Atom 0 has coefficients 1 0 0 0 in normal signals and 1 1 2 0 in events; atom 2 is idle."""
    normal = [[1, 1, 0], [0, 1, 0], [0, 0, 0], [0, 0, 0]]
    events = [[1, 0, 0], [1, 1, 0], [2, 1, 0], [0, 0, 0]]
    return coded(normal + events, [0] * 4 + [1] * 4)


# With half a count added to bins 0, 1 and 2: normal (3.5, 1.5, 0.5), events (1.5, 2.5, 1.5).
KL = (1.5 * log(1.5 / 3.5) + 2.5 * log(2.5 / 1.5) + 1.5 * log(1.5 / 0.5)) / 5.5
REVERSE_KL = (3.5 * log(3.5 / 1.5) + 1.5 * log(1.5 / 2.5) + 0.5 * log(0.5 / 1.5)) / 5.5
JS = (3 * log(3 / 2) + log(1 / 1.5) + log(1 / 2) + 2 * log(2 / 1.5) + log(1 / 0.5)) / 8


@pytest.mark.parametrize(
    ("measure", "expected"),
    [
        (binary.Dcaf(), 3 / 4 - 1 / 4),
        (binary.Fisher(), (1 - 1 / 4) ** 2 / (3 / 16 + 1 / 2)),
        (binary.KullbackLeibler(), KL),
        (binary.Jeffreys(), KL + REVERSE_KL),
        (binary.JensenShannon(), JS),
        (combined.Combined(alpha=1), (3 / 4 - 1 / 4) / (3 / 4)),
        (combined.Combined(beta=1), (4 / 4 - 1 / 4) / (4 / 4)),
        (combined.Combined(), (6 / 4 - 1 / 4) / (6 / 4)),
        (combined.Combined(0.5, 0.2), 0.5 * 2 / 3 + 0.2 * 3 / 4 + 0.3 * 5 / 6),
    ],
)
def test_each_measure_matches_a_worked_case(worked, measure, expected):
    assert measure(worked).tolist() == pytest.approx([expected, 0, 0])


@pytest.fixture(scope="module")
def noisy():
    generator = torch.Generator().manual_seed(0)
    labels = torch.multinomial(torch.tensor([0.7, 0.3]), 300, True, generator=generator)
    signals = torch.randn(300, 6, generator=generator) * (1 + labels[:, None])
    return coded(signals, labels, normalize(torch.randn(9, 6, generator=generator).double()), 3)


def test_jensen_shannon_is_the_mutual_information(noisy):
    bins = (noisy.codes.to_dense() / 0.5).round().long()
    expected = [mutual_info_score(noisy.labels, column) for column in bins.T]
    assert binary.JensenShannon()(noisy).tolist() == pytest.approx(expected)


def test_representation_error_matches_reconstructing_without_each_atom(noisy):
    expected = []
    for atom, classes in enumerate(combined.leading_classes(noisy).T):
        codes = noisy.codes.to_dense().index_fill(1, torch.tensor(atom), 0)
        errors = (noisy.signals - codes @ noisy.dictionary).square().sum(dim=1)
        first, second = (errors[noisy.labels == label].mean() for label in classes)
        expected.append(float((first - second) / first))
    assert combined.representation_error(noisy).tolist() == pytest.approx(expected)
    assert min(expected) < 0


def test_frequency_excess_follows_annex_c(worked):
    # Atom 0: (3 activations x 4 others - 1 activation x 4 members) / 8 signals.
    assert frequency_excess(worked).tolist() == [[-1, 0, 0], [1, 0, 0]]


def test_the_random_ranking_follows_its_seed(noisy):
    first, again, other = (base.Random()(noisy, seed).tolist() for seed in (0, 0, 1))
    assert first == again != other


def test_weights_above_one_are_refused():
    with pytest.raises(InputError, match="more than 1"):
        combined.Combined(0.6, 0.5)
