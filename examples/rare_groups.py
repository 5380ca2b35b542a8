"""Compare methods on tinted digits, where the tint gives away the label of all but a few images.

python examples/rare_groups.py
"""

import logging
from tempfile import TemporaryDirectory

import torch
from lightning import Trainer
from lightning.pytorch.callbacks import ModelCheckpoint
from sklearn.datasets import load_digits
from torch import nn
from torch.utils.data import TensorDataset

from mixmix import GroupDRO, MixMaxCallback, MixMaxDataModule, MixMaxHead, MixMaxModule

TINTS = torch.tensor([[1.0, 0, 0], [0, 0, 1.0]])
QUIET = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False}


class Classifier(MixMaxModule):
    def __init__(self):
        super().__init__()
        self.features = nn.Sequential(nn.Conv2d(3, 8, 3), nn.ReLU(), nn.Flatten())
        self.last_layer = nn.Linear(288, 2)

    def forward(self, images):
        return self.last_layer(self.features(images))

    def losses(self, data):
        images, labels = data
        return nn.functional.cross_entropy(self(images), labels, reduction="none")

    def validation_step(self, batch, batch_idx):
        super().validation_step(batch, batch_idx)
        (images, labels), groups = batch
        self.log_by_group("accuracy", self(images).argmax(1) == labels, groups, maximize=True)

    def configure_optimizers(self):
        return torch.optim.AdamW(self.parameters(), lr=0.003)


def tinted(grey, labels, rare_share):
    """Tint each digit by its label, but for a rare share. Return the dataset and the groups."""
    tints = labels ^ (torch.rand(len(labels)) < rare_share)
    images = grey[:, None] + (1 - grey[:, None]) * TINTS[tints, :, None, None]
    return TensorDataset(images, labels), torch.stack([labels, tints], dim=1)


def new_data(weights):
    return MixMaxDataModule(*datasets.values(), groups=groups, weights=weights, batch_size=64)


def train(weights="balanced", callbacks=(), wrap=lambda model: model):
    """Train a classifier, and return its checkpoint with the best worst-group accuracy."""
    torch.manual_seed(0)
    model = Classifier()
    with TemporaryDirectory() as folder:
        best = ModelCheckpoint(folder, monitor="val_worst_accuracy", mode="max")
        module = wrap(model)
        trainer = Trainer(max_epochs=15, callbacks=[best, *callbacks], **QUIET)
        trainer.fit(module, datamodule=new_data(weights))
        module.load_state_dict(torch.load(best.best_model_path)["state_dict"])
    return model


def with_head(model):
    """Replace the model's last layer with one fitted on the validation images."""
    images, labels = datasets["validation"].tensors
    head = MixMaxHead().fit(model.features(images), labels, groups=groups["validation"])
    model.last_layer = head.to_torch()
    return model


logging.getLogger("lightning.pytorch").setLevel(logging.ERROR)
torch.manual_seed(0)
digits = load_digits()
grey, is_high = torch.tensor(digits.images).float() / 16, torch.tensor(digits.target // 5)
rare_shares = {"train": 0.05, "validation": 0.5, "test": 0.5}
datasets, groups = {}, {}
for split, rows in zip(rare_shares, torch.randperm(1797).split([900, 400, 497]), strict=True):
    datasets[split], groups[split] = tinted(grey[rows], is_high[rows], rare_shares[split])

models = {
    "plain": train("natural"),
    "balanced": train(),
    "GroupDRO": train(wrap=GroupDRO),
    "MixMaxCallback": train(callbacks=[MixMaxCallback()]),
    "plain + MixMaxHead": with_head(train("natural")),
}
print(f"{'worst group':20} loss   accuracy")
results = {}
for method, model in models.items():
    (scores,) = Trainer(**QUIET).test(model, datamodule=new_data("balanced"), verbose=False)
    results[method] = loss, accuracy = scores["test_worst_loss"], scores["test_worst_accuracy"]
    print(f"{method:20} {loss:.3f}  {accuracy:.1%}")
