"""The shape of a dictionary, and learning it as a resumable stage."""

from dataclasses import dataclass

import torch
from torch import Tensor

from apnea_torch._errors import InputError
from apnea_torch._settings import Count, CountOrShare, count_of
from apnea_torch.training._dictionaries.learners import Learner
from apnea_torch.training._engine.context import Run
from apnea_torch.training._engine.sampling import Pool
from apnea_torch.training._engine.stages import Record, Stage, State


@dataclass(frozen=True)
class Dictionary:
    """The dictionary to learn.

    Attributes:
        sparsity: Atoms for each signal: a count, or a share of `atoms`.
        by_class: Learn an equal part of the atoms from each class, or all without labels.
        per_class: The most signals to learn from, for each class.
    """

    atoms: Count = 128
    sparsity: CountOrShare = 16
    by_class: bool = True
    per_class: Count = 100_000

    def __post_init__(self) -> None:
        if self.nonzeros > self.atoms:
            raise InputError(
                f"dictionary.sparsity={self.sparsity} is above dictionary.atoms={self.atoms}. "
                "Lower the sparsity."
            )

    @property
    def nonzeros(self) -> int:
        return count_of(self.sparsity, self.atoms)

    def owners(self, n_classes: int) -> Tensor:
        """The class of each atom, in equal runs."""
        if self.atoms < n_classes:
            raise InputError(
                f"dictionary.atoms={self.atoms} is fewer than the {n_classes} classes. Raise it."
            )
        return torch.arange(self.atoms) * n_classes // self.atoms

    def learn(self, learner: Learner, pool: Pool, run: Run) -> Tensor:
        """(atoms, N) on the CPU."""
        names = pool.classes if self.by_class else ("all",)
        sizes = torch.bincount(self.owners(len(names))).tolist()
        if self.by_class:
            pool.require(
                sizes[0], "its part of the dictionary", "Add data or lower dictionary.atoms"
            )
        signals, labels = pool.sample(self.per_class, run)

        def advance(done: int, state: State, record: Record) -> None:
            atoms = state.get("atoms", torch.zeros(self.atoms, signals.shape[1]))
            for label, part in enumerate(atoms.split(sizes)):

                def keep(_: int, learned: Tensor, error: float, part: Tensor = part) -> None:
                    part.copy_(learned)
                    record(error, {"atoms": atoms})

                start = max(done - label * learner.iterations, 0)
                if start < learner.iterations:
                    learner(
                        signals[labels == label] if self.by_class else signals,
                        len(part),
                        min(self.nonzeros, len(part)),
                        seed=run.seed_for("dictionary", label),
                        initial=part.clone() if start else None,
                        start=start,
                        on_iteration=keep,
                        sharded=run.ranks.size > 1,
                    )

        tags = [f"dictionary/error_{name}" for name in names]
        stage = Stage("dictionary", (self, learner, signals, labels), tags, learner.iterations)
        return stage.compute(run, advance)["atoms"]
