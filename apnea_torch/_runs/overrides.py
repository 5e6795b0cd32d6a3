"""Overrides that do nothing. The command still runs, and says which they are."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from hydra.core.global_hydra import GlobalHydra
from hydra.core.hydra_config import HydraConfig
from omegaconf import OmegaConf

from apnea_torch._runs.config import Settings, flattened

_PARTS = ("preprocess", "dictionary", "learner", "measure", "classifier")
_OF_LIGHTNING = ("trainer.precision", "trainer.callbacks", "trainer.loggers", "trainer.profiler")
# Settings that are not used when another has one of some values.
_SET_ASIDE = (
    (("operating_point.target",), "operating_point.rule", ("corner", "accuracy")),
    (("classifier.scg_iterations",), "classifier.optimizer", ("adamw",)),
    (("classifier.learning_rate", "classifier.weight_decay"), "classifier.optimizer", ("scg",)),
    (_OF_LIGHTNING, "classifier", ("elm", "svm", "sparse_lda")),
)


@dataclass(frozen=True)
class Overrides:
    """`typed` maps each key of the command line to its override; `idle` to why it does nothing."""

    typed: dict[str, str]
    idle: dict[str, str]

    @classmethod
    def of_command(cls, settings: Settings, used: Sequence[str]) -> "Overrides":
        """`used` are the groups that the mode takes."""
        words = HydraConfig.get().overrides.task if HydraConfig.initialized() else ()
        typed = {word.partition("=")[0].lstrip("+"): word for word in words}
        unused = [group for group in _PARTS if group not in used]
        flat = flattened({name: value for name, value in settings.items() if name not in unused})
        idle = {}
        for group in (group for group in _PARTS if group in typed and group in used):
            if replaced := list(_replaced(group, settings[group], typed)):
                idle[group] = (
                    f"is overruled by the mode or experiment in {', '.join(replaced)}. "
                    "Set such a key itself to change it."
                )
        for keys, other, values in _SET_ASIDE:
            if flat.get(other) in values:
                idle |= dict.fromkeys(keys, f"is not used with {other}={flat[other]}.")
        for other in ("split.folds", "split.leave_out"):
            if flat.get(other) is not None:
                idle["split.test"] = f"is not used with {other}."
        for key in typed:
            if ("measure" if key == "grid" else key.partition(".")[0]) in unused:
                idle[key] = f"is not used by mode={flat['mode']}."
        return cls(typed, idle)

    def warnings(self, inapplicable: dict[str, str]) -> Iterator[str]:
        """`inapplicable` has the keys and groups that the data has no use for, with the reason."""
        for key, word in self.typed.items():
            of_data = inapplicable.get(key) or inapplicable.get(key.partition(".")[0])
            if why := self.idle.get(key) or (of_data and f"is not used: {of_data}."):
                yield f"warning: {word} {why}"


def _replaced(group: str, final: Settings, typed: dict[str, str]) -> Iterator[str]:
    """The keys that make a choice what it is, and that a preset has set otherwise."""
    own, written = _alone(group, final["name"]), _file(group, final["name"])
    lost = [k for k in own if final.get(k) != own[k] and f"{group}.{k}" not in typed]
    if any(f"{group}.{key}" in typed for key in written):  # what it inherits was not the point
        lost = [key for key in lost if key in written]
    choices = GlobalHydra.instance().config_loader().get_group_options(group) if lost else []
    others = [_alone(group, choice) for choice in choices]
    alike = [other for other in others if other.get("_target_") == own.get("_target_")]
    for key in lost:
        if any(other.get(key) != own[key] for other in alike):
            yield f"{group}.{key} ({final.get(key)}, not {own[key]})"


def _alone(group: str, choice: str) -> Settings:
    """A choice's values with those that it inherits. Hydra would take far longer to compose it."""
    written = _file(group, choice)
    values: Settings = {}
    for parent in written.pop("defaults", ()):
        if isinstance(parent, str):
            values |= _alone(group, parent.removesuffix(".yaml"))
    return values | {key: value for key, value in written.items() if "${" not in str(value)}


def _file(group: str, choice: str) -> Settings:
    """What a choice's file says of its group."""
    path = f"{group}/{choice}.yaml"
    for source in GlobalHydra.instance().config_loader().get_sources():
        if source.is_config(path):
            loaded = source.load_config(path)
            content: Any = OmegaConf.to_container(loaded.config)
            return content.get(group, {}) if loaded.header["package"] == "_global_" else content
    return {}
