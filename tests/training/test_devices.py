import json
import os
from pathlib import Path

import pytest
import torch

from helpers import python, small_lm, trainer
from mixmix import MixMaxDataModule, ProxyTrainer
from mixmix.experiments.language_models import phases

HERE = Path(__file__).parent


@pytest.mark.slow
def test_ordinary_steps_never_sync_with_the_device_and_errors_are_still_reported():
    search = os.pathsep.join([str(HERE.parent), os.environ.get("PYTHONPATH", "")])
    found = json.loads(python(HERE / "second_device.py", env=os.environ | {"PYTHONPATH": search}))
    assert "outside the model's vocabulary" in found.pop("unknown token")
    assert "The training loss of group 'a' became" in found.pop("diverged")
    assert sum(found.pop("control").values()) == 2
    assert found == {case: {} for case in found}


@pytest.mark.parametrize(
    ("precision", "dtype"), [("bf16-mixed", torch.bfloat16), (32, torch.float32)]
)
def test_proxies_are_scored_in_the_precision_that_they_trained_in(precision, dtype):
    data, seen = MixMaxDataModule({"a": torch.randint(6, (20, 5))}), set()
    settings = {"max_steps": 1, "precision": precision, "enable_progress_bar": False}
    proxies = ProxyTrainer(lambda: small_lm("llama", vocab_size=6), **settings).fit(data)
    proxies.models["a"].model.lm_head.register_forward_hook(lambda *call: seen.add(call[2].dtype))
    proxies.scores(data)
    assert seen == {dtype}


def test_clipping_in_mixed_precision_lets_torch_choose_the_adamw_implementation():
    fit = trainer(max_steps=1, precision="bf16-mixed", gradient_clip_val=1.0)
    fit.fit(small_lm("llama"), datamodule=MixMaxDataModule({"a": torch.randint(6, (20, 5))}))
    assert fit.optimizers[0].defaults["fused"] is fit.optimizers[0].defaults["foreach"] is None


def test_threads_follow_the_models_size_unless_the_user_has_set_them(monkeypatch):
    def chosen(width):
        with phases.threads_for(2048, width):
            return torch.get_num_threads()

    before = torch.get_num_threads()
    monkeypatch.setattr(phases, "_TORCHS_DEFAULT", 3)
    torch.set_num_threads(3)
    try:
        assert chosen(64) == 3  # the tests set OMP_NUM_THREADS
        for name in ("OMP_NUM_THREADS", "MKL_NUM_THREADS"):
            monkeypatch.delenv(name, raising=False)
        assert [chosen(64), chosen(256), chosen(2048), torch.get_num_threads()] == [1, 2, 3, 3]
    finally:
        torch.set_num_threads(before)
