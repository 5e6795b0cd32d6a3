"""Training the convolutional detector: atoms and head together, then its thresholds."""

from collections.abc import Sequence
from dataclasses import dataclass, fields

import numpy as np
import torch

from apnea_torch._cohorts.cohort import Cohort
from apnea_torch._cohorts.records import Record
from apnea_torch._detectors.convolutional.detector import KINDS, ConvolutionalDetector
from apnea_torch._detectors.convolutional.network import Architecture
from apnea_torch._errors import InputError
from apnea_torch._preprocess.labels import has_kinds
from apnea_torch._settings import Count, NonNegative, Positive
from apnea_torch.training._engine.context import Run
from apnea_torch.training._engine.feed import Feed
from apnea_torch.training._engine.loop import fit_network
from apnea_torch.training._modes.base import Mode
from apnea_torch.training._modes.convolutional.counting import calibrate, timing
from apnea_torch.training._modes.convolutional.examples import CROP, Crops, LabelledNight
from apnea_torch.training._modes.convolutional.module import ConvolutionalModule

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
        module = ConvolutionalModule(
            kinds,
            learning_rate=self.learning_rate,
            atom_learning_rate=self.atom_learning_rate,
            weight_decay=self.weight_decay,
            **{field.name: getattr(self, field.name) for field in fields(Architecture)},
        )
        size, crops = max(self.batch_size // run.ranks.size, 1), Crops(train)
        generator = torch.Generator().manual_seed(run.seed_for("convolutional validation"))
        feed = Feed(
            inputs=(self, [[r.content_id for r in part] for part in (cohort.train, cohort.tuning)]),
            draw=lambda generator: crops.draw(size, generator, augment=self.augment),
            steps=self.steps,
            segments=size * CROP,
            validation=[Crops(tuning).draw(_VALIDATION_CROPS, generator, augment=False)],
        )
        fit_network(module, feed, run, name="network", epochs=self.epochs, patience=None)

        detector = ConvolutionalDetector(network=module.network, counting=timing(train))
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
