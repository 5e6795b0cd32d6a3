"""An evaluation: a model and data, and nothing else."""

from contextlib import nullcontext
from pathlib import Path
from typing import Any, Literal

from apnea_torch._detectors.trained import Trained
from apnea_torch._errors import InputError
from apnea_torch._evaluation.results import Results
from apnea_torch._runs.checks import checked
from apnea_torch._runs.datasets import Dataset
from apnea_torch._runs.folder import OTHER_FOLDER, RunFolder
from apnea_torch._runs.judging import Judge, write_up
from apnea_torch.training._engine.ranks import Ranks


def evaluate_model(
    model: Trained, judge: Judge, subset: str, path: Path | None, settings: dict[str, Any]
) -> dict[str, Any]:
    """The metrics. With a `path`, they and their page are written there, beside `settings`."""
    subset = checked("subset", subset, Literal["test", "all"])
    folder = path and RunFolder(path)
    if folder and (folder.model.exists() or folder.checkpoints.exists()):
        raise InputError(
            f"{path}: it holds a training run, whose results would be lost. {OTHER_FOLDER}"
        )
    with folder.locked() if folder else nullcontext():
        data = judge.open_data()
        if subset == "all":
            results = judge.results(model, data, subset, Ranks())
        else:
            results = _on_unseen(model, judge, data.test_set(model.provenance), Ranks())
        trained = model.provenance.get("settings", {})
        kept = {key: value for key, value in trained.items() if key.split(".")[0] != "data"}
        results.details["settings"] = kept | settings | {"subset": subset}
        if folder:
            write_up(folder, results)
    return results.metrics


def _on_unseen(model: Trained, judge: Judge, data: Dataset, ranks: Ranks) -> Results:
    results = judge.test_results(model, data, ranks)
    if results is None:
        count = f" ({len(data)} nights)" if data else ""
        raise InputError(
            f"The model was fitted on all of this data{count}, so none is left to test on. "
            "Give other data, or set subset=all for figures that will flatter it."
        )
    return results
