"""The compiled kernels for CPU tensors."""
