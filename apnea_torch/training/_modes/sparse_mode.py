"""The one way from labelled signals to a model. The papers' modes differ only in their encoder."""

from dataclasses import dataclass, field, replace
from functools import partial
from typing import Literal

import torch
from torch import Tensor

from apnea_torch._cohorts.cohort import Cohort
from apnea_torch._cohorts.vectors import Examples
from apnea_torch._detectors.coded.sparse_classifier import Encoder, SparseClassifier
from apnea_torch._detectors.coded.vectors import Projection, VectorModel
from apnea_torch._detectors.coded.windows import WindowDetector
from apnea_torch._errors import InputError
from apnea_torch._preprocess.segments import Preprocessing
from apnea_torch._settings import Count
from apnea_torch.training._classifiers.base import Classifier, Features, storable
from apnea_torch.training._classifiers.mlp import Mlp
from apnea_torch.training._dictionaries.dictionary import Dictionary
from apnea_torch.training._dictionaries.learners import Ksvd, Learner, checked_atoms
from apnea_torch.training._engine.context import Run
from apnea_torch.training._engine.fingerprint import sample_checksum
from apnea_torch.training._engine.sampling import Pool, SegmentPool, VectorPool
from apnea_torch.training._engine.stages import once
from apnea_torch.training._modes.base import Mode
from apnea_torch.training._modes.window_readout import fit_readout

_FEWEST_PER_CLASS = 4


@dataclass(frozen=True, kw_only=True)
class SparseMode(Mode):
    """Learn a dictionary, then a classifier of its codes. A subclass defines `learn_atoms`.

    Attributes:
        classes: For nights, 2 is event against normal and 3 tells apnea from hypopnea.
        per_class: The most signals of each class that rank atoms and train the classifier.
    """

    preprocess: Preprocessing = field(default_factory=Preprocessing)
    dictionary: Dictionary = field(default_factory=Dictionary)
    learner: Learner = field(default_factory=Ksvd)
    classifier: Classifier = field(default_factory=Mlp)
    classes: Literal[2, 3] = 2
    per_class: Count = 250_000

    def learn_atoms(self, signals: Tensor, labels: Tensor, seed: int) -> Tensor:
        """Atoms (M, N) from `signals` (n, N) and their classes (n,); here, without labels."""
        return self.learner(signals, self.dictionary.atoms, self.dictionary.nonzeros, seed=seed)

    def _encoder(self, pool: Pool, run: Run) -> Encoder:
        signals, labels = pool.sample(self.dictionary.per_class, run, sharded=False)

        def learn() -> Tensor:
            atoms = self.learn_atoms(signals, labels, run.seed_for("dictionary"))
            return checked_atoms(atoms, self, signals).cpu()

        atoms = once(run, "atoms", (self, signals, labels), lambda: run.ranks.from_leader(learn))
        return Encoder.whole(atoms, min(self.dictionary.nonzeros, len(atoms)))

    def fit(self, cohort: Cohort, run: Run) -> WindowDetector:
        train, tuning = (
            SegmentPool.of(records, self.preprocess, kinds=self.classes == 3)
            for records in (cohort.train, cohort.tuning)
        )
        classifier = self._fit_classifier(train, tuning, run)
        detector = WindowDetector(preprocessing=self.preprocess, classifier=classifier)
        with run.watch.timing("calibration"):
            return fit_readout(detector, cohort.tuning, run)

    def fit_vectors(self, train: Examples, tuning: Examples, run: Run) -> VectorModel:
        projection = _principal_components(train, run) if train.components else None
        pools = VectorPool.of(train, projection), VectorPool.of(tuning, projection)
        return VectorModel(self._fit_classifier(*pools, run), projection)

    def _fit_classifier(self, train: Pool, tuning: Pool, run: Run) -> SparseClassifier:
        if len(train.classes) < 2:
            raise InputError(f"The data has one class only, {train.classes[0]}. Add another.")
        train.require(max(_FEWEST_PER_CLASS, run.ranks.size), "a classifier")
        if sum(size > 0 for size in tuning.sizes()) < 2:
            raise InputError(
                "The validation set has one class only, so no threshold can be chosen. "
                "Raise split.validation or change split.seed."
            )
        encoder = self._encoder(train, run)

        signals, labels = train.sample(self.per_class, run)
        coefficients = encoder.coefficients(signals)
        origin = (encoder, sample_checksum(signals, labels, run.ranks))
        del signals
        scale = once(run, "scale", origin, partial(_typical, coefficients, run))
        encoder = replace(encoder, scale=float(scale) or 1.0)
        values = encoder.features(coefficients)
        examples = Features(values, labels, len(train.classes), run.ranks, train.classes, origin)
        del coefficients
        signals, labels = tuning.sample(self.per_class, run)
        held_out = replace(
            examples,
            values=encoder.features(encoder.coefficients(signals)),
            labels=labels,
            origin=(encoder, sample_checksum(signals, labels, run.ranks)),
        )

        torch.manual_seed(run.seed_for("classifier weights"))
        with run.watch.timing("classifier"):
            network = storable(self.classifier.fit(examples, held_out, run))
        model = SparseClassifier(encoder, run.ranks.from_leader(lambda: network), train.classes)
        if len(train.classes) > 2:
            return model
        shares = run.ranks.gather((labels.cpu(), model.classify(held_out.values)[:, 1].cpu()))
        threshold = run.operating_point.threshold(
            *(torch.cat(part) for part in zip(*shares, strict=True))
        )
        assert threshold is not None  # both classes occur
        return replace(model, threshold=threshold)


def _typical(coefficients: Tensor, run: Run) -> Tensor:
    """The mean size of an active coefficient."""
    size = sum(chunk.abs().sum(dtype=torch.float64) for chunk in coefficients.split(65536))
    count = run.ranks.total(coefficients.count_nonzero()).clamp_min(1)
    return run.ranks.total(torch.as_tensor(size)) / count


def _principal_components(examples: Examples, run: Run) -> Projection:
    vectors = torch.from_numpy(examples.vectors).double()
    if (examples.components or 0) > min(vectors.shape):
        raise InputError(
            f"data.components={examples.components} is more than {len(vectors)} training vectors "
            f"of length {vectors.shape[1]} can give. Lower it."
        )

    def mean_and_axes() -> Tensor:
        axes = torch.linalg.eigh(vectors.T.cov())[1].T.flip(0)[: examples.components]
        return torch.cat([vectors.mean(dim=0, keepdim=True), axes]).float()

    found = once(run, "projection", (examples.vectors, examples.components), mean_and_axes)
    return Projection(found[0], found[1:])
