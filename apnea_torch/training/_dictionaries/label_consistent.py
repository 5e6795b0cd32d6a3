"""LC-KSVD2 (Jiang, Lin and Davis 2013): K-SVD on signals stacked with their targets."""

import torch
from torch import Tensor
from torch.nn.functional import normalize, one_hot

from apnea_torch.sparse import omp


def targets(labels: Tensor, owners: Tensor, consistency: float, classification: float) -> Tensor:
    """What to append to each signal, (n, M + classes).

    First ones at the atoms whose class in `owners` (M,) is the signal's, then its one-hot label.
    The two weights are the paper's square roots of alpha and beta.
    """
    ideal_codes = (labels[:, None] == owners).float()
    classes = one_hot(labels, int(owners.max()) + 1).float()
    return torch.cat([consistency * ideal_codes, classification * classes], dim=1)


def stacked_atoms(signals: Tensor, wanted: Tensor, dictionary: Tensor, sparsity: int) -> Tensor:
    """The start for K-SVD: each atom followed by its ridge regression onto the targets `wanted`."""
    codes = omp(signals, dictionary, sparsity).to_dense().double()
    gram = codes.T @ codes
    gram.diagonal().add_(1)
    regression = torch.linalg.solve(gram, codes.T @ wanted.double()).to(dictionary)
    return normalize(torch.cat([dictionary, regression], dim=1))


def signal_atoms(stacked: Tensor, length: int) -> Tensor:
    """The part of the learned atoms that describes signals."""
    return normalize(stacked[:, :length])
