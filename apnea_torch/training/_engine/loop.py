"""Training a network with Lightning: early stopping, checkpoints, exact resuming and DDP."""

import logging
import math
import pickle
import signal
import threading
import warnings
from abc import abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from io import BytesIO
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.callbacks import Checkpoint
from lightning.pytorch.plugins import TorchCheckpointIO
from lightning.pytorch.plugins.environments import LightningEnvironment, TorchElasticEnvironment
from lightning.pytorch.utilities.warnings import PossibleUserWarning
from torch import Tensor

from apnea_torch._errors import InputError
from apnea_torch._files import write_atomically
from apnea_torch._progress import progress
from apnea_torch.training._engine.context import Run


class Task(LightningModule):
    """A network with its data, loss and optimiser. The data stays on the device."""

    @abstractmethod
    def draw(self, generator: torch.Generator) -> Any:
        """A batch for this rank. `generator` is on the CPU, and its own for each epoch and rank."""

    @abstractmethod
    def loss(self, batch: Any) -> Tensor: ...

    @abstractmethod
    def validation_loss(self) -> float:
        """The same on every rank. Called in eval mode, without gradients."""

    def training_step(self, batch: Any, _: int) -> Tensor:
        return self.loss(batch)


def fit_network(
    task: Task, run: Run, *, name: str, epochs: int, steps: int, patience: int | None
) -> None:
    """Train for `epochs` of `steps` batches, and leave `task` on the CPU in eval mode.

    With a `patience`, stop after that many epochs without a better validation loss and keep the
    best weights; without, keep the last. Seed torch before making the task's network.
    """
    ranks, path = run.ranks, run.checkpoints / f"{name}.ckpt"
    logging.getLogger("lightning.pytorch").setLevel(logging.WARNING)
    logging.getLogger("lightning.fabric").setLevel(logging.WARNING)
    resumes = ranks.from_leader(lambda: _is_readable(path))
    run.say(f"Training the {name}" + (", from its last epoch." if resumes else "."))
    with progress(name.capitalize(), epochs) as tick, warnings.catch_warnings():
        warnings.simplefilter("ignore", PossibleUserWarning)  # tips for loaders that we do not use
        warnings.filterwarnings("ignore", ".*LeafSpec")
        keeper = _EpochKeeper(run, name, path, patience, tick)
        # The ranks exist already: with these environments Lightning starts no process itself.
        environment = TorchElasticEnvironment() if ranks.size > 1 else LightningEnvironment()
        trainer = Trainer(
            accelerator=ranks.device.type,
            strategy="ddp" if ranks.size > 1 else "auto",
            devices=ranks.size // ranks.nodes,
            num_nodes=ranks.nodes,
            max_epochs=epochs,
            callbacks=[keeper],
            plugins=[environment, _AtomicCheckpoints()],
            logger=False,
            enable_progress_bar=False,
            enable_model_summary=False,
            use_distributed_sampler=False,
        )
        trainer.fit(task, _Batches(task, run, name, steps), ckpt_path=path if resumes else None)
    if keeper.best_weights is not None:
        task.load_state_dict(keeper.best_weights)
    task.cpu().eval()


@dataclass(frozen=True)
class _Batches:
    task: Task
    run: Run
    name: str
    steps: int

    def __len__(self) -> int:
        return self.steps

    def __iter__(self) -> Iterator[Any]:
        place = (self.task.current_epoch, self.run.ranks.rank)
        torch.manual_seed(self.run.seed_for(f"{self.name} dropout", *place))
        generator = torch.Generator().manual_seed(self.run.seed_for(self.name, *place))
        for _ in range(self.steps):
            yield self.task.draw(generator)


class _EpochKeeper(Checkpoint):
    """Validates, logs and saves after each epoch.

    The best weights travel in the same file as the last ones. Lightning's ModelCheckpoint and
    EarlyStopping spread that state over two files, which a kill can leave out of step.
    """

    def __init__(
        self, run: Run, name: str, path: Path, patience: int | None, tick: Callable[[float], None]
    ) -> None:
        self.run, self.name, self.path, self.patience, self.tick = run, name, path, patience, tick
        self.best_loss, self.waited = math.inf, 0
        self.best_weights: dict[str, Tensor] | None = None
        self._losses: list[Tensor] = []
        self._on_sigterm = signal.getsignal(signal.SIGTERM)

    def state_dict(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("best_loss", "waited", "best_weights")}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        vars(self).update(state_dict)

    def on_train_start(self, trainer: Trainer, task: LightningModule) -> None:
        # Lightning answers SIGTERM by exiting with status 0, before submitit can requeue the job.
        if threading.current_thread() is threading.main_thread() and self._on_sigterm is not None:
            signal.signal(signal.SIGTERM, self._on_sigterm)

    def on_train_batch_start(self, trainer: Trainer, *_: Any) -> None:
        if self._out_of_patience():  # resumed after the stop
            trainer.should_stop = True

    def on_train_batch_end(self, trainer: Trainer, task: Any, outputs: Any, *_: Any) -> None:
        self._losses.append(outputs["loss"])

    def on_train_epoch_end(self, trainer: Trainer, task: Any) -> None:
        if self._out_of_patience():
            return
        with torch.no_grad():
            loss = task.eval().validation_loss()
        task.train()
        if not math.isfinite(loss):
            raise InputError(f"Training the {self.name} diverged. Lower its learning_rate.")
        self.waited += 1
        if self.patience is not None and loss < self.best_loss:
            weights = {key: tensor.cpu().clone() for key, tensor in task.state_dict().items()}
            self.best_loss, self.waited, self.best_weights = loss, 0, weights
        trainer.should_stop = self._out_of_patience()

        epoch, training_loss = trainer.current_epoch + 1, float(torch.stack(self._losses).mean())
        self.run.board.scalar(f"{self.name}/training_loss", training_loss, epoch)
        self.run.board.scalar(f"{self.name}/validation_loss", loss, epoch)
        self._losses.clear()
        trainer.save_checkpoint(self.path, weights_only=False)
        self.tick(1)

    def _out_of_patience(self) -> bool:
        return self.patience is not None and self.waited >= self.patience


class _AtomicCheckpoints(TorchCheckpointIO):
    def save_checkpoint(self, checkpoint: Any, path: Any, storage_options: Any = None) -> None:
        content = BytesIO()
        torch.save(checkpoint, content)
        write_atomically(Path(path), content.getvalue())

    def load_checkpoint(self, path: Any, *args: Any, **kwargs: Any) -> dict[str, Any]:
        return torch.load(path, map_location="cpu", weights_only=True)


def _is_readable(path: Path) -> bool:
    """Starting again gives the same network, so a damaged checkpoint costs only time."""
    try:
        _AtomicCheckpoints().load_checkpoint(path)
    except (OSError, RuntimeError, EOFError, ValueError, pickle.UnpicklingError):
        return False
    return True
