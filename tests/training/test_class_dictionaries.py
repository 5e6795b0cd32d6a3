from itertools import islice

import pytest
import torch
from torch.nn.functional import normalize

from apnea_torch import InputError
from apnea_torch.sparse import ksvd, omp
from apnea_torch.training import DasKsvd
from apnea_torch.training._dictionaries import label_consistent
from apnea_torch.training._dictionaries.rounds import DasKsvdRounds, DksvdRounds
from apnea_torch.training._measures.combined import Combined

CLASSES = ("a", "b", "c")
LABELS = torch.arange(600) // 200
EVEN = torch.ones(600, dtype=torch.float64)


def plant(every_signal_shares):
    """A signal is its class's own atom and a little noise. Half or all have one of five shared."""
    generator = torch.Generator().manual_seed(0)
    atoms = normalize(torch.randn(8, 24, generator=generator))
    shared = torch.randint(3, 8, (600,), generator=generator)
    sizes = (1 + torch.rand(2, 600, 1, generator=generator)) * torch.randn(
        2, 600, 1, generator=generator
    ).sign()
    if not every_signal_shares:
        sizes[1, ::2] = 0
    noise = 0.02 * torch.randn(600, 24, generator=generator)
    return atoms[:3], sizes[0] * atoms[LABELS] + sizes[1] * atoms[shared] + noise


@pytest.fixture(scope="module")
def planted():
    return plant(every_signal_shares=False)


def learn(signals, seed):
    return ksvd(signals, 8, 2, 40, seed)


def das_ksvd(learn=learn, measure=None, **changes):
    settings = {"sparsity": 2, "restarts": 2, "per_class": 100, "tau1": 0.5, "tau2": 0.1} | changes
    return DasKsvdRounds(learn, classes=CLASSES, measure=measure or Combined(), **settings)


BUILDERS = [
    das_ksvd(tau2=DasKsvd.tau2),
    das_ksvd(tau2=DasKsvd.tau2, measure=Combined(0.5, 0.3)),
    DksvdRounds(learn, 2, CLASSES, 2),
]


def likeness(builder, planted, first, step=1):
    """Of each class's atom to its planted one, from round `first` to the default's last."""
    own, signals = planted
    rounds = islice(builder.plan(signals, LABELS, seed=0), first, DasKsvd.rounds, step)
    return torch.stack([(play().atoms * own).sum(dim=1).abs() for play in rounds])


@pytest.mark.parametrize("builder", BUILDERS)
def test_each_class_gets_its_own_planted_atom_from_the_first_round_to_the_last(planted, builder):
    assert likeness(builder, planted, first=0, step=3).min() > 0.95


@pytest.mark.parametrize("builder", BUILDERS)
def test_late_rounds_find_planted_atoms_that_never_occur_alone(builder):
    """Not in every round, since K-SVD has local minima on such signals."""
    found = likeness(builder, plant(every_signal_shares=True), first=48)
    assert (found > 0.95).float().mean() > 0.85
    assert found.median(dim=0).values.min() > 0.99


@pytest.mark.parametrize(
    "builder", [das_ksvd(), das_ksvd(measure=Combined(0.5, 0.3)), DksvdRounds(learn, 2, CLASSES, 2)]
)
def test_the_first_rounds_find_planted_atoms_with_the_thesis_noise_too(planted, builder):
    own, signals = planted
    for number in range(2):
        found = builder.play(signals, LABELS, EVEN, number, seed=0).atoms
        assert (found * own).sum(dim=1).abs().min() > 0.95


def test_the_thesis_noise_drowns_late_rounds(planted):
    assert likeness(das_ksvd(tau2=0.1), planted, first=48).mean() < 0.5


def test_drawn_signals_lose_weight_and_noise_grows_from_nothing(planted):
    _, signals = planted
    seen = []

    def spy(sample, seed):
        seen.append(sample)
        return learn(signals, 0)

    das_ksvd(spy, restarts=0).play(signals, LABELS, EVEN, 0, seed=0)
    weights = das_ksvd().weights_after(LABELS, EVEN, 0, seed=0)
    drawn = weights < 1
    assert drawn.view(3, 200).sum(dim=1).tolist() == [100, 100, 100]
    assert float(weights.min() / weights.max()) == 0.5
    assert sorted(seen[0].tolist()) == sorted(signals[drawn].tolist())

    das_ksvd(spy, restarts=0, per_class=200).play(signals, LABELS, EVEN, 10, seed=0)
    assert float(seen[1].var() / signals.var()) == pytest.approx(2, rel=0.1)


def test_a_class_without_an_atom_is_named_after_a_bounded_number_of_restarts(planted):
    signals, calls = planted[1] * (LABELS != 1)[:, None], []

    def counted(sample, seed):
        calls.append(seed)
        return learn(sample, seed)

    with pytest.raises(InputError, match="Class b"):
        das_ksvd(counted, restarts=3).play(signals, LABELS, EVEN, 0, seed=0)
    assert len(set(calls)) == 4


def test_dksvd_puts_one_signal_of_each_class_aside(planted):
    weights = DksvdRounds(learn, 2, CLASSES, 0).weights_after(LABELS, EVEN, 0, seed=0)
    assert weights.view(3, 200).sum(dim=1).tolist() == [199, 199, 199]


def test_label_consistency_ties_atoms_to_classes_that_the_signals_hardly_show():
    generator = torch.Generator().manual_seed(0)
    nuisance = torch.randn(600, 12, generator=generator) * (torch.arange(12) >= 3)
    signals = nuisance + torch.eye(12)[LABELS]
    owners = torch.arange(6) // 2
    first = ksvd(signals, 6, 1, 10)

    def purity(weight):
        wanted = label_consistent.targets(LABELS, owners, weight, weight)
        start = label_consistent.stacked_atoms(signals, wanted, first, 1)
        stacked = ksvd(torch.cat([signals, wanted], dim=1), 6, 1, 20, initial=start)
        used = omp(signals, label_consistent.signal_atoms(stacked, 12), 1).indices[:, 0]
        table = torch.bincount(3 * used + LABELS, minlength=18).view(6, 3)
        return float(table.amax(dim=1).sum() / 600)

    assert purity(3.0) > purity(0.0) + 0.2
