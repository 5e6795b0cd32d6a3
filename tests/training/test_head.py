import lightning
import pytest
import torch
from sklearn.metrics import balanced_accuracy_score, roc_auc_score
from torch.nn.functional import cross_entropy
from torch.utils.data import DataLoader, TensorDataset

from apnea_torch.training import Head

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
QUIET = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}


@pytest.fixture
def examples():
    torch.manual_seed(0)
    labels = torch.repeat_interleave(torch.tensor([300, 60, 40]))
    return torch.randn(400, 8) + 1.5 * torch.eye(8)[labels], labels


@pytest.mark.parametrize("optimizer", ["adamw", "scg"])
@torch.no_grad()
def test_its_logged_figures_are_scikit_learns(examples, optimizer):
    features, labels = examples
    head, loader = Head(8, 3, optimizer=optimizer), DataLoader(TensorDataset(*examples), 150, True)
    trainer = lightning.Trainer(max_epochs=10, **QUIET)
    with torch.enable_grad():
        trainer.fit(head, loader, loader)
    logits, logged = head.cpu()(features), trainer.callback_metrics
    by_class = [cross_entropy(logits[labels == c], labels[labels == c]) for c in range(3)]
    assert logged["val_loss"].item() == pytest.approx(sum(by_class).item() / 3, abs=1e-5)
    balanced = balanced_accuracy_score(labels, logits.argmax(dim=1))
    assert logged["val_balanced_accuracy"].item() == pytest.approx(balanced)
    auc = roc_auc_score(labels > 0, 1 - logits.softmax(dim=1)[:, 0])
    assert logged["val_auc"].item() == pytest.approx(auc, abs=0.003)
    assert auc > 0.8


def test_it_trains_without_validation_and_without_a_set_end(examples):
    class Stop(lightning.Callback):
        def on_train_epoch_end(self, trainer, module):
            trainer.should_stop = trainer.current_epoch == 10

    head, loader = Head(inputs=8, classes=3), DataLoader(TensorDataset(*examples), 100, True)
    before = cross_entropy(head(examples[0]), examples[1])
    trainer = lightning.Trainer(max_epochs=-1, callbacks=[Stop()], **QUIET)
    trainer.fit(head, loader)
    assert trainer.callback_metrics["train_loss"] < 0.7 * before
    assert [part.shape for part in trainer.predict(head, loader)] == [(100, 3)] * 4
