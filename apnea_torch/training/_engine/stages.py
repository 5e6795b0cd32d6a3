"""Long, stepwise computations that are checkpointed as they go and cached when they end."""

from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from apnea_torch._cache import Arrays, digest, read_arrays, source_digest, write_arrays
from apnea_torch._progress import progress
from apnea_torch.training._engine.context import Run
from apnea_torch.training._engine.fingerprint import fingerprint

State = dict[str, Tensor]
Record = Callable[[float, State], None]


@dataclass(frozen=True)
class Stage:
    """`steps` steps for each of `tags`, which name their curves in TensorBoard.

    Attributes:
        inputs: All that the result depends on besides the run's seed: tensors and settings.
            Leave out `steps` if a longer computation continues a shorter one; `compute` may then
            return the state of a later step than was asked for.
    """

    name: str
    inputs: Sequence[object]
    tags: Sequence[str]
    steps: int

    def compute(self, run: Run, advance: Callable[[int, State, Record], None]) -> State:
        """The final state, on the CPU.

        `advance(done, state, record)` goes on from step `done` and calls `record(value, state)`
        after every step. The state is empty when nothing is done.
        """
        key = self._key(run)
        cached = run.cache.path("dictionaries", key)
        checkpoint = run.checkpoints / f"{self.name}-{key}.safetensors"
        total = self.steps * len(self.tags)

        def furthest() -> Arrays:
            found = filter(None, map(read_arrays, (cached, checkpoint)))
            return max(
                found, key=lambda arrays: len(arrays["values"]), default={"values": np.zeros(0)}
            )

        def record(value: float, state: State) -> None:
            latest.update({name: tensor.cpu().numpy().copy() for name, tensor in state.items()})
            latest["values"] = np.append(latest["values"], value)
            if run.ranks.leads:
                write_arrays(checkpoint, latest)
            self._log(run, len(latest["values"]) - 1, value)
            tick(1)

        with run.cache.claim("dictionaries", key) if run.ranks.leads else nullcontext():
            latest = run.ranks.from_leader(furthest)
            done = min(len(latest["values"]), total)
            for step in range(done):
                self._log(run, step, latest["values"][step])
            if done == total:
                run.say(f"Reusing the {self.name} learned before.")
            else:
                run.say(f"Learning the {self.name}" + (f", from step {done}." if done else "."))
                with progress(self.name.capitalize(), total - done) as tick:
                    advance(done, _tensors(latest), record)
            if run.ranks.leads and (done < total or read_arrays(cached) is None):
                write_arrays(cached, latest)
        return _tensors(latest)

    def _key(self, run: Run) -> str:
        code = source_digest("sparse", "training")
        own = digest(self.name, run.seed, run.ranks.device.type, code, fingerprint(self.inputs))
        return digest(run.ranks.gather(own))

    def _log(self, run: Run, step: int, value: float) -> None:
        run.board.scalar(self.tags[step // self.steps], value, step % self.steps + 1)


def _tensors(arrays: Arrays) -> State:
    return {name: torch.tensor(array) for name, array in arrays.items() if name != "values"}
