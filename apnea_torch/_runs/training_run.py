"""A training run: read, split, fit, save, judge."""

from contextlib import nullcontext
from dataclasses import dataclass
from functools import partial
from importlib.metadata import version
from pathlib import Path
from typing import Any

from apnea_torch._cohorts.entry import Split
from apnea_torch._cohorts.splits import Splitter
from apnea_torch._detectors.loading import load_model
from apnea_torch._detectors.model_file import write_model
from apnea_torch._detectors.trained import Trained
from apnea_torch._evaluation.results import Results
from apnea_torch._evaluation.roc import OperatingPoint
from apnea_torch._report.figures import atoms_figure, roc_figure
from apnea_torch._runs.closing_table import print_summary
from apnea_torch._runs.config import Settings, checked, flattened
from apnea_torch._runs.folder import RunFolder, read_json, write_json
from apnea_torch._runs.judging import Judge, write_up
from apnea_torch._settings import Natural
from apnea_torch.training._engine.context import Run
from apnea_torch.training._engine.ranks import Ranks
from apnea_torch.training._engine.tensorboard import Board
from apnea_torch.training._modes.base import Mode

# Data may move, as to a node's scratch disk: its content counts, and its place does not.
_PLACES = ("data.root", "data.manifest", "data.url", "data.download")
_DESCRIBED = ("description", "limits")


def train(settings: Settings, path: Path) -> float:
    """Train in `path`, or go on where a stopped run left off. Returns the validation metric."""
    judge = Judge.of(settings)
    builder = judge.builder
    decisive = ("data", "split", "mode", *builder.groups_used_by("mode"), "operating_point", "seed")
    training = _Training(
        path,
        flattened({name: settings[name] for name in decisive}),
        judge,
        builder.group("split"),
        builder.group("mode"),
        builder.group("operating_point"),
        checked("seed", settings["seed"], Natural),
        {key: checked(f"card.{key}", settings["card"][key], str | None) for key in _DESCRIBED},
    )
    return builder.group("trainer").run(training)


@dataclass(frozen=True)
class _Training:
    """`settings` are those that decide the model; where and how fast it trains do not."""

    path: Path
    settings: Settings
    judge: Judge
    splitter: Splitter
    mode: Mode
    operating_point: OperatingPoint
    seed: int
    card: dict[str, str | None]

    def __call__(self, ranks: Ranks) -> float:
        folder = RunFolder(ranks.from_leader(lambda: self.path))  # a time stamp differs by rank
        with folder.locked() if ranks.leads else nullcontext():
            return self._train(folder, ranks)

    def _train(self, folder: RunFolder, ranks: Ranks) -> float:
        portable = {key: value for key, value in self.settings.items() if key not in _PLACES}
        ranks.from_leader(lambda: folder.check(portable))
        data = ranks.from_leader(self.judge.open_data)
        parts = ranks.from_leader(lambda: data.split(self.splitter))
        ranks.from_leader(lambda: folder.claim(portable | {"data_id": data.content_id}))
        board = Board(folder.path / "tensorboard" if ranks.leads else None)
        run = Run(
            folder.checkpoints, self.judge.cache, self.seed, self.operating_point, ranks, board
        )
        trained, judged = ranks.from_leader(
            lambda: (folder.model.exists(), folder.metrics.exists())
        )
        if trained and judged:
            run.say("This run has finished already; nothing was changed.")
            metrics = ranks.from_leader(lambda: read_json(folder.metrics))
            ranks.from_leader(lambda: print_summary(metrics, folder.path))
            return metrics["validation"]["objective"]

        findings = folder.checkpoints / "findings.json"
        if not trained:
            model = parts["train"].fit(self.mode, parts["validation"], run)
            model.provenance = {
                "description": f"The {self.settings['data']} data source.",
                "synthetic": data.synthetic,
                "version": version("apnea-torch"),
                "settings": portable,
                **data.provenance(parts, self.splitter),
                **{key: text for key, text in self.card.items() if text},
            }
            ranks.from_leader(lambda: write_json(findings, run.findings))
            ranks.from_leader(lambda: write_model(folder.model, model.stored()))
        # Judge what the file holds, as evaluate.py will.
        model = ranks.from_leader(lambda: load_model(folder.model))

        tuning: Split = "validation" if parts["validation"] else "train"
        split: Split = "test" if parts["test"] else tuning
        results = self.judge.results(model, parts[split], split, ranks)
        on_tuning = results if split == tuning else parts[tuning].results(model, {}, ranks)
        validation = _validation(on_tuning.metrics, tuning)
        if ranks.leads:
            results.metrics["validation"] = validation
            results.details.update(
                read_json(findings) if findings.exists() else {}, settings=self.settings
            )
            self._log(board, model, results)
            write_up(folder, results)
        return validation["objective"]

    def _log(self, board: Board, model: Trained, results: Results) -> None:
        top = model.atoms[:16].numpy()
        board.figure("atoms", lambda: atoms_figure(top, results.details["image_side"]))
        data = "synthetic_" * results.metrics["synthetic"] + results.metrics["data"]["split"]
        for key in ("segment.auc", "minute.auc", "night.auc"):
            curves = {
                name: (own[key]["fpr"], own[key]["tpr"])
                for name, own in results.details["curves"].items()
                if key in own
            }
            if curves:
                board.figure(f"{data}_roc/{key.removesuffix('.auc')}", partial(roc_figure, curves))
        figures = {"validation/objective": results.metrics["validation"]["objective"]} | {
            f"{data}/{level}.{name}": value
            for level in ("segment", "minute", "event", "night")
            for name in ("auc", "accuracy", "balanced_accuracy", "f1", "icc")
            if (value := (results.metrics[level] or {}).get(name)) is not None
        }
        shown = {k: v if isinstance(v, int | float) else str(v) for k, v in self.settings.items()}
        board.hyperparameters(dict(shown), figures)


def _validation(metrics: dict[str, Any], split: str) -> dict[str, Any]:
    """The `objective` for sweepers is the AUC by minute or, failing that, plain accuracy."""
    segment, minute = metrics["segment"] or {}, metrics["minute"] or {}
    candidates = (minute.get("auc"), segment.get("accuracy"), minute.get("accuracy"))
    objective = next(value for value in candidates if value is not None)
    levels = {level: metrics[level] for level in ("segment", "minute", "event", "night")}
    return {"objective": objective, "split": split} | levels
