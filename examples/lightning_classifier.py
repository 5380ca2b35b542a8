"""Train a digit classifier on clean, shifted and noisy images, with and without MixMax.

python examples/lightning_classifier.py
"""

import torch
from lightning import Trainer
from sklearn.datasets import load_digits
from torch.utils.data import TensorDataset

from mixmix import MixMaxCallback, MixMaxDataModule, MixMaxModule


class Classifier(MixMaxModule):
    def __init__(self):
        super().__init__()
        self.net = torch.nn.Linear(64, 10)

    def losses(self, data):
        images, labels = data
        return torch.nn.functional.cross_entropy(self.net(images), labels, reduction="none")

    def configure_optimizers(self):
        return torch.optim.AdamW(self.parameters(), lr=0.01)


torch.manual_seed(0)
images, labels = load_digits(return_X_y=True)
images, labels = torch.tensor(images).float() / 16, torch.tensor(labels)
views = {
    "clean": images,
    "shifted": images.roll(1, dims=1),
    "noisy": images + 0.2 * torch.randn_like(images),
}
train, validation, test = (
    {name: TensorDataset(view[rows], labels[rows]) for name, view in views.items()}
    for rows in torch.randperm(len(labels)).split([1200, 300, 297])
)

for title, callbacks in {"balanced": [], "mixmax": [MixMaxCallback()]}.items():
    data = MixMaxDataModule(train, validation, test)
    trainer = Trainer(
        max_steps=600,
        callbacks=callbacks,
        logger=False,
        enable_checkpointing=False,
        enable_progress_bar=False,
    )
    model = Classifier()
    trainer.fit(model, datamodule=data)
    (losses,) = trainer.test(model, datamodule=data, verbose=False)
    shares = ", ".join(f"{name} {share:.0%}" for name, share in data.shares().items())
    print(f"{title}: worst test loss {losses['test_worst_loss']:.3f}, trained on {shares}")
