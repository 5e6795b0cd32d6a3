"""Training the convolutional detector: atoms and head together, then its thresholds."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits

from apnea_torch._cohorts.cohort import Cohort
from apnea_torch._cohorts.records import Record
from apnea_torch._detectors.convolutional.detector import KINDS, ConvolutionalDetector
from apnea_torch._detectors.convolutional.network import Architecture, ConvolutionalNetwork
from apnea_torch._errors import InputError
from apnea_torch._preprocess.labels import has_kinds
from apnea_torch._settings import Count, NonNegative, Positive
from apnea_torch.training._engine.context import Run
from apnea_torch.training._engine.loop import Task, fit_network
from apnea_torch.training._modes.base import Mode
from apnea_torch.training._modes.convolutional.counting import calibrate, timing
from apnea_torch.training._modes.convolutional.examples import Batch, Crops, LabelledNight

_CODING_WEIGHT = 0.1  # enough to keep the atoms shapes of the signal
_VALIDATION_CROPS = 32


@dataclass(frozen=True, kw_only=True)
class Convolutional(Architecture, Mode):
    """Task-driven dictionary learning (after Mairal, Bach and Ponce 2012), by unrolling.

    Attributes:
        augment: Shift and scale the training examples a little.
        batch_size: Stretches of 48 minutes, over all ranks.
        steps: Batches in an epoch.
        atom_learning_rate: 0 keeps the first, drawn atoms.
        events_per_flag: How many events a flagged epoch stands for, in nights without events.
    """

    augment: bool = True
    batch_size: Count = 8
    steps: Count = 50
    epochs: Count = 16
    learning_rate: Positive = 0.006
    atom_learning_rate: NonNegative = 0.002
    weight_decay: NonNegative = 0.05
    events_per_flag: Positive = 1.1

    def fit(self, cohort: Cohort, run: Run) -> ConvolutionalDetector:
        kinds = _count_kinds([*cohort.train, *cohort.validation])

        def labelled(records: Sequence[Record]) -> list[LabelledNight]:
            return [LabelledNight.of(record.night(), kinds) for record in records]

        train = labelled(cohort.train)
        tuning = labelled(cohort.validation) or train
        if {0, 1} - {label for night in train for label in np.unique(night.minutes).tolist()}:
            raise InputError(
                "The training nights need minutes with events and minutes without, where there is "
                "signal. Add nights, or check their labels."
            )
        if not any(night.count for night in tuning):
            raise InputError(
                "The validation nights have no events, so no threshold can be chosen. "
                "Raise split.validation or change split.seed."
            )

        torch.manual_seed(run.seed_for("convolutional weights"))
        architecture = Architecture(**{f.name: getattr(self, f.name) for f in fields(Architecture)})
        network = ConvolutionalNetwork(architecture, kinds)
        task = _Learning(self, network, Crops(train), Crops(tuning), run)
        fit_network(task, run, name="network", epochs=self.epochs, steps=self.steps, patience=None)

        detector = ConvolutionalDetector(network=network, counting=timing(train))
        return calibrate(detector, cohort.tuning, self.events_per_flag, run)


def _count_kinds(records: Sequence[Record]) -> int:
    """Two if every event has a kind and both occur, otherwise one."""
    seen: set[str] = set()
    for record in records:
        night = record.night()
        if not has_kinds(night):
            return 1
        seen.update(event.kind for event in night.events)
    return len(KINDS) if seen == set(KINDS) else 1


class _Learning(Task):
    def __init__(
        self,
        mode: Convolutional,
        network: ConvolutionalNetwork,
        train: Crops,
        tuning: Crops,
        run: Run,
    ) -> None:
        super().__init__()
        self.settings, self.network, self.crops = mode, network, train
        self.batch_size = max(mode.batch_size // run.ranks.size, 1)
        generator = torch.Generator().manual_seed(run.seed_for("convolutional validation"))
        self.held_out = tuning.draw(_VALIDATION_CROPS, generator, augment=False)

    def draw(self, generator: torch.Generator) -> Batch:
        return self.crops.draw(self.batch_size, generator, augment=self.settings.augment)

    def loss(self, batch: Batch) -> Tensor:
        codes, rates, logits = self.network(batch.inputs)
        minutes = binary_cross_entropy_with_logits(
            logits, batch.minutes.nan_to_num(), reduction="none"
        )
        # A Poisson loss makes the rate an expected count, whether labels are events or flags.
        expected = rates.unflatten(1, (batch.counts.shape[1], -1)).sum(dim=2)
        counts = expected - batch.counts.nan_to_num() * torch.log(expected + 1e-6)
        by_crop = (minutes * batch.minutes.isfinite()).mean(dim=1)
        by_crop = by_crop + (counts * batch.counts.isfinite()).sum(dim=2).mean(dim=1)

        swing = batch.inputs[..., 0]
        # Relative to each crop's power, or the deepest desaturations would shape every atom.
        coding = self.network.coder.cost(swing, codes) / (swing.square().mean(dim=1) + 0.5)
        return (by_crop * batch.weights + _CODING_WEIGHT * coding).mean()

    def validation_loss(self) -> float:
        return float(self.loss(Batch(*(part.to(self.device) for part in self.held_out))))

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        torch.nn.utils.clip_grad_norm_(self.parameters(), 1.0, foreach=True)

    def configure_optimizers(self) -> Any:
        settings = self.settings
        groups = [
            {"params": self.network.head.parameters(), "weight_decay": settings.weight_decay},
            {"params": self.network.coder.parameters(), "weight_decay": 0.0},
        ]
        optimizer = torch.optim.AdamW(groups, fused=True)
        schedule = torch.optim.lr_scheduler.OneCycleLR(
            optimizer,
            [settings.learning_rate, settings.atom_learning_rate],
            total_steps=max(settings.epochs * settings.steps, 10),  # fewer leave no warm-up
            pct_start=0.15,
        )
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}
