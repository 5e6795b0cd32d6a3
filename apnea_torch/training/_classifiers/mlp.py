"""The multilayer perceptron: one Lightning module for two classes, for N/A/H and for digits."""

from dataclasses import dataclass
from typing import Any, Literal

import torch
from torch import Tensor
from torch.nn.functional import cross_entropy

from apnea_torch._detectors.coded.networks import Activation, Network, Perceptron
from apnea_torch._errors import InputError
from apnea_torch._settings import Count, NonNegative, Positive, ProperShare
from apnea_torch.training._classifiers.base import Classifier, Features
from apnea_torch.training._classifiers.conjugate_gradient import ScaledConjugateGradient
from apnea_torch.training._engine.context import Run
from apnea_torch.training._engine.loop import Task, fit_network


@dataclass(frozen=True)
class Mlp(Classifier):
    """One hidden layer, trained on batches that hold equally many of each class.

    Departure: the loss is cross-entropy, where the papers use squared error.

    Attributes:
        dropout: The share of the inputs that is hidden in each batch.
        steps: Batches in an epoch.
        patience: Epochs without a better validation loss before stopping; null runs them all.
        learning_rate, weight_decay: For AdamW, whose rate falls to zero along a cosine.
        scg_iterations: On each batch, for scaled conjugate gradient.
    """

    hidden: Count = 32
    activation: Activation = "tanh"
    dropout: ProperShare = 0.0
    optimizer: Literal["adamw", "scg"] = "adamw"
    batch_size: Count = 1000
    steps: Count = 50
    epochs: Count = 30
    patience: Count | None = 8
    learning_rate: Positive = 0.01
    weight_decay: NonNegative = 0.01
    scg_iterations: Count = 4

    def __post_init__(self) -> None:
        if self.optimizer == "scg" and self.dropout:
            raise InputError(
                "classifier.optimizer=scg needs a loss without noise. Set classifier.dropout=0."
            )

    def fit(self, train: Features, tuning: Features, run: Run) -> Network:
        head = Head(self, train, tuning)
        fit_network(
            head,
            run,
            name="classifier",
            epochs=self.epochs,
            steps=self.steps,
            patience=self.patience,
        )
        return head.network


class Head(Task):
    def __init__(self, settings: Mlp, train: Features, tuning: Features) -> None:
        super().__init__()
        self.settings, self.examples, self.tuning = settings, train, tuning
        sizes = (train.values.shape[1], settings.hidden, train.n_classes)
        self.network = Perceptron(sizes, settings.activation, settings.dropout)
        self._members = [torch.nonzero(train.labels == c)[:, 0] for c in range(train.n_classes)]

    def draw(self, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        each = max(self.settings.batch_size // (len(self._members) * self.examples.ranks.size), 1)
        chosen = torch.cat(
            [rows[torch.randint(len(rows), (each,), generator=generator)] for rows in self._members]
        )
        return self.examples.values[chosen], self.examples.labels[chosen]

    def loss(self, batch: tuple[Tensor, Tensor]) -> Tensor:
        return cross_entropy(self.network(batch[0]), batch[1])

    def validation_loss(self) -> float:
        loss = torch.zeros((), dtype=torch.float64, device=self.device)
        for values, labels, weights in self.tuning.balanced_chunks():
            loss += (weights * cross_entropy(self.network(values), labels, reduction="none")).sum()
        return float(self.tuning.ranks.total(loss))

    def configure_optimizers(self) -> Any:
        settings, ranks = self.settings, self.examples.ranks
        if settings.optimizer == "scg":
            return ScaledConjugateGradient(
                self.parameters(),
                settings.scg_iterations,
                lambda loss: ranks.total(loss) / ranks.size,
            )
        optimizer = torch.optim.AdamW(
            self.parameters(),
            settings.learning_rate,
            weight_decay=settings.weight_decay,
            fused=True,
        )
        cosine = torch.optim.lr_scheduler.CosineAnnealingLR(
            optimizer, settings.epochs * settings.steps
        )
        return [optimizer], [{"scheduler": cosine, "interval": "step"}]
