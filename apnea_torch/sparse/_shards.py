"""Signals that may be spread over the ranks of torch.distributed."""

import torch
import torch.distributed as dist
from torch import Tensor

from apnea_torch._errors import InputError


class Shards:
    """This process's place among those that hold the signals. Alone, nothing is communicated.

    Attributes:
        first: The position of this rank's first signal in the whole set.
        total: The number of signals on all ranks.
    """

    def __init__(self, signals: Tensor, sharded: bool) -> None:
        if sharded and not (dist.is_available() and dist.is_initialized()):
            raise InputError(
                "sharded=True needs a process group; call torch.distributed.init_process_group."
            )
        self.rank, self.ranks = (dist.get_rank(), dist.get_world_size()) if sharded else (0, 1)
        self.first, self.total = 0, len(signals)
        if self.ranks > 1:
            shapes = self.concatenate(torch.tensor([signals.shape], device=signals.device))
            counts, lengths = shapes.T.tolist()
            if len(set(lengths)) > 1:
                raise InputError(f"The ranks' signals have lengths {lengths}; make them equal.")
            self.first, self.total = sum(counts[: self.rank]), sum(counts)

    def sum(self, tensor: Tensor) -> Tensor:
        """Sum a contiguous tensor over the ranks, in place."""
        if self.ranks > 1:
            dist.all_reduce(tensor)
        return tensor

    def concatenate(self, tensor: Tensor) -> Tensor:
        """Join tensors of one shape in rank order."""
        if self.ranks == 1:
            return tensor
        parts = [torch.empty_like(tensor) for _ in range(self.ranks)]
        dist.all_gather(parts, tensor)
        return torch.cat(parts)

    def agree(self, tensor: Tensor) -> Tensor:
        """Rank 0's value, for results that unlike processors might round differently."""
        if self.ranks > 1:
            tensor = tensor.contiguous()
            dist.broadcast(tensor, 0)
        return tensor

    def best(self, signals: Tensor, scores: Tensor, count: int) -> Tensor:
        """The `count` signals of highest positive score on any rank, best first, then zero rows."""
        top, where = scores.topk(min(count, len(scores)))
        # Equal scores go by position, so that the order does not depend on the sharding.
        where, order = where.sort()
        table = signals.new_zeros(count, 1 + signals.shape[1])
        table[: len(where), 0] = top[order]
        table[: len(where), 1:] = signals[where]
        table = self.concatenate(table)
        table = table[table[:, 0].argsort(descending=True, stable=True)[:count]]
        return table[:, 1:] * (table[:, :1] > 0)
