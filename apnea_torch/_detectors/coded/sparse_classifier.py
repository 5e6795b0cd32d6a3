"""From signals to class probabilities, by way of sparse codes."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor

from apnea_torch._detectors.coded.networks import NETWORKS, Network
from apnea_torch.sparse import omp

_CHUNK = 8192


@dataclass(frozen=True, eq=False)
class Encoder:
    """OMP in `dictionary` (M, N). The features are the coefficients of the atoms `kept`.

    Attributes:
        kept: Indices, most discriminative first where the atoms were ranked.
        scale: A typical coefficient. Features are asinh(coefficient / scale), since nearly
            dependent atoms give coefficients with tails that would saturate any classifier.
        magnitudes: Whether the features drop their signs.
    """

    dictionary: Tensor
    sparsity: int
    kept: Tensor
    scale: float = 1.0
    magnitudes: bool = False

    @classmethod
    def whole(cls, dictionary: Tensor, sparsity: int) -> "Encoder":
        return cls(dictionary, sparsity, torch.arange(len(dictionary)))

    def coefficients(self, signals: Tensor) -> Tensor:
        kept = self.kept.to(signals.device)
        chunks = signals.split(_CHUNK)
        return torch.cat(
            [omp(c, self.dictionary, self.sparsity).to_dense()[:, kept] for c in chunks]
        )

    def features(self, coefficients: Tensor) -> Tensor:
        features = coefficients.div(self.scale).asinh_()
        return features.abs_() if self.magnitudes else features


@dataclass(frozen=True, eq=False)
class SparseClassifier:
    """An encoder and a network, on the CPU.

    Attributes:
        threshold: With two classes, the second is chosen when its probability is above this.
            With more, the most probable class is.
    """

    encoder: Encoder
    network: Network
    classes: tuple[str, ...]
    threshold: float = 0.5

    def probabilities(self, signals: Tensor) -> Tensor:
        """(n, N) to (n, classes), on the device of the signals."""
        return self.classify(self.encoder.features(self.encoder.coefficients(signals)))

    @torch.no_grad()
    def classify(self, features: Tensor) -> Tensor:
        """Probabilities in float64, so that confident answers keep their order."""
        network = self.network if features.is_cpu else _on(features.device, self.network)
        logits = torch.cat([network(chunk) for chunk in features.split(_CHUNK)])
        return logits.double().softmax(dim=1)

    def decide(self, probabilities: Tensor) -> Tensor:
        if len(self.classes) == 2:
            return (probabilities[:, 1] > self.threshold).long()
        return probabilities.argmax(dim=1)

    def state(self) -> tuple[dict[str, Tensor], dict[str, Any]]:
        tensors = {f"network.{name}": t for name, t in self.network.state_dict().items()}
        tensors |= {"dictionary": self.encoder.dictionary, "kept": self.encoder.kept}
        settings = {
            "sparsity": self.encoder.sparsity,
            "scale": self.encoder.scale,
            "network": {"kind": self.network.kind, "arguments": self.network.arguments},
            "classes": self.classes,
            "threshold": self.threshold,
        }
        return tensors, settings | ({"magnitudes": True} if self.encoder.magnitudes else {})

    @classmethod
    def from_state(cls, tensors: dict[str, Tensor], settings: dict[str, Any]) -> "SparseClassifier":
        with torch.random.fork_rng(devices=[]):  # opening a model must not move a user's seed
            network = NETWORKS[settings["network"]["kind"]](**settings["network"]["arguments"])
        network.load_state_dict({name: tensors[f"network.{name}"] for name in network.state_dict()})
        encoder = Encoder(
            tensors["dictionary"],
            settings["sparsity"],
            tensors["kept"],
            settings["scale"],
            settings.get("magnitudes", False),
        )
        return cls(encoder, network.eval(), tuple(settings["classes"]), settings["threshold"])


def _on(device: torch.device, network: Network) -> Callable[[Tensor], Tensor]:
    """The network with a copy of its weights on `device`."""
    weights = {name: tensor.to(device) for name, tensor in network.state_dict().items()}
    return partial(torch.func.functional_call, network, weights)
