"""The three-class head under a stock Lightning Trainer, on sparse codes of made-up signals."""

import lightning
import torch
from torch.utils.data import DataLoader, TensorDataset

from apnea_torch.sparse import ksvd, omp
from apnea_torch.training import Head

lightning.seed_everything(0)
labels = torch.arange(1200) % 3
signals = torch.randn(3, 64)[labels] + torch.randn(1200, 64)
dictionary = ksvd(signals[:900], n_atoms=32, sparsity=4, iterations=5)
codes = omp(signals, dictionary, sparsity=4).to_dense()
train = DataLoader(TensorDataset(codes[:900], labels[:900]), batch_size=100, shuffle=True)
validation = DataLoader(TensorDataset(codes[900:], labels[900:]), batch_size=100)

trainer = lightning.Trainer(max_epochs=5)
trainer.fit(Head(inputs=32, classes=3), train, validation)

head = Head.load_from_checkpoint(trainer.checkpoint_callback.best_model_path, map_location="cpu")
accuracy = (head(codes[900:]).argmax(dim=1) == labels[900:]).float().mean()
print(f"Accuracy on made-up signals: {accuracy:.3f}")
