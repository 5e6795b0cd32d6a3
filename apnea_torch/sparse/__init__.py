"""Sparse coding and dictionary learning: tensors in, tensors out, on any device.

Signals and atoms are rows. CPU tensors go through compiled kernels, CUDA tensors through Triton
kernels, and all others through batched tensor operations.
"""

from apnea_torch.sparse._codes import Codes
from apnea_torch.sparse._ksvd import ksvd
from apnea_torch.sparse._mod import mod
from apnea_torch.sparse._nocica import nocica
from apnea_torch.sparse._omp import omp

__all__ = ["Codes", "ksvd", "mod", "nocica", "omp"]
