"""The fused kernels for GPUs. Importing a module of this package imports Triton.

Triton's interpreter runs programs one after another, each as a single thread. On a GPU they run at
once, and the compiler spreads each over many threads. So the kernels keep to these rules:

- No program reads or writes what another program of the same launch writes.
- Within a program, a barrier separates a store from any other access to the same address.
- There are no atomics, whose order would vary, and no `tl.dot`, which would round to TF32.
- An offset that grows with the number of signals is 64 bits wide.
"""
