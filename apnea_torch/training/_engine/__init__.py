"""How anything trains: the loop, the ranks, resumable stages and TensorBoard."""
