import gzip

import numpy as np
import pytest
import torch

from reproduction.group_shift import shift_data, shift_training, shift_trial
from reproduction.group_shift.shift_data import Case
from reproduction.trials import Study

pytestmark = pytest.mark.filterwarnings("ignore")


@pytest.fixture
def data(tmp_path, monkeypatch):
    """Write two classes in Fashion-MNIST's format, one bright above and one bright below."""
    labels = np.arange(300, dtype=np.uint8) % 2
    images = np.random.default_rng(0).integers(100, size=(300, 28, 28), dtype=np.uint8)
    images[labels == 0, :14] += 150
    images[labels == 1, 14:] += 150
    (tmp_path / "fashion-mnist").mkdir()
    for name, header, values in (("images-idx3", 16, images), ("labels-idx1", 8, labels)):
        content = gzip.compress(bytes(header) + values.tobytes())
        (tmp_path / "fashion-mnist" / f"train-{name}-ubyte.gz").write_bytes(content)
    monkeypatch.setitem(shift_data.SIZES, "pixels", (60, 10, 40))
    return tmp_path


def test_the_splits_share_no_image_and_only_the_first_rare_group_is_noisy(data):
    case = Case("pixels", (0, 1), 20, noise=0.5, clean_test=True)
    train, validation, test = splits = shift_data.splits(case, data, seed=0)
    assert train.groups.bincount().tolist() == [60, 20, 60, 20]
    # The first two tints have the same green channel, so it identifies an image.
    images = [{image[1].numpy().tobytes() for image in split.inputs} for split in splits]
    assert sum(map(len, images)) == len(set.union(*images))
    assert torch.equal(test.labels, test.groups // 2)
    for split in (train, validation):
        assert split.groups[split.labels != split.groups // 2].unique().tolist() == [1]


def test_the_trial_tabulates_every_arm(data, monkeypatch):
    monkeypatch.setattr(shift_training, "STEPS", 20)
    monkeypatch.setattr(shift_trial, "GROUPDRO_GRID", [(0.1, 1.0)])
    monkeypatch.setattr(shift_trial, "CASES", {"halves": Case("pixels", (0, 1), 20)})
    shift_trial.run(Study(data / "out", full=False, trials=1, seed=0, data=data))
    header, _, row, _ = (data / "out" / "group-shift-accuracy.md").read_text().splitlines()
    cells = dict(zip(*(line.strip("| ").split(" | ") for line in (header, row)), strict=True))
    assert len(cells) == 10 and cells["balanced + head"] == cells["balanced + DFR"] == "100.0"
