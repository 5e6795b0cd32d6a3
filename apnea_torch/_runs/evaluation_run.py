"""An evaluation: a model file and data, and nothing else."""

from pathlib import Path
from typing import Literal

from apnea_torch._detectors.loading import SHIPPED_MODEL, load_model
from apnea_torch._errors import InputError
from apnea_torch._runs.config import Settings, checked, flattened
from apnea_torch._runs.folder import RunFolder
from apnea_torch._runs.judging import Judge, write_up
from apnea_torch.training._engine.ranks import Ranks


def evaluate(settings: Settings, path: Path) -> None:
    judge, folder = Judge.of(settings), RunFolder(path)
    subset = checked("subset", settings["subset"], Literal["test", "all"])
    named = checked("model", settings["model"], str | None)
    model = load_model(Path(named).expanduser() if named else SHIPPED_MODEL)
    if folder.model.exists() or folder.checkpoints.exists():
        raise InputError(
            f"{path}: it holds a training run, whose results would be lost. "
            "Choose another hydra.run.dir."
        )
    with folder.locked():
        data = judge.open_data()
        if subset == "test":
            data = data.held_out(model.provenance)
        if not data:
            raise InputError(
                "The model was fitted on all of this data, so none is left to test on. "
                "Give other data, or set subset=all for figures that will flatter it."
            )
        results = judge.results(model, data, subset, Ranks())
        shown = flattened({name: settings[name] for name in ("data", "model", "subset")})
        trained = model.provenance.get("settings", {})
        results.details["settings"] = {
            k: v for k, v in trained.items() if k.split(".")[0] != "data"
        } | shown
        write_up(folder, results)
