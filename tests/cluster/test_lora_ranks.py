"""LoRA from the command on two CPU ranks, against one."""

import pytest
from peft import AutoPeftModelForCausalLM

from experiments import test_lora as lora
from helpers import python
from mixmix.cli import main

SAVED = "two/models/mixmax"
pytestmark = pytest.mark.parametrize("strategy", ["ddp", "fsdp2"])


@pytest.fixture(autouse=True)
def inputs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    lora.write_inputs()


def on_two_ranks(strategy, words):
    """Run the command, check that peft reproduces its loss, and return its result."""
    ranks = ["--trainer.devices", "2", "--trainer.strategy", strategy]
    python("-m", "mixmix", *lora.command("two", *words, *ranks))
    loaded, result = AutoPeftModelForCausalLM.from_pretrained(SAVED), lora.reported("two")
    assert lora.loss_of(loaded) == pytest.approx(result["test_loss"]["cd"], abs=1e-4)
    return result


def test_two_ranks_resume_an_adapter_and_end_as_one_rank_does(strategy, monkeypatch):
    words = [*lora.LORA, "--checkpoint_seconds", "0"]
    assert main(lora.command("one", *words)) == 0
    lora.stop_after_five_steps(lora.command("two", *words), monkeypatch)
    found = on_two_ranks(strategy, words)
    assert found["test_loss"] == pytest.approx(lora.reported("one")["test_loss"], abs=2e-4)


def test_two_ranks_search_and_keep_from_an_adapter(strategy):
    lora.save_adapter()
    words = ["--model.checkpoint", "stage1", "--model.lora.rank", "2", "--mixmax.keep", "true"]
    found = on_two_ranks(strategy, [*words, "--mixmax.target", "targets/ab.jsonl"])
    last = found["drift"]["checks"][-1]
    assert found["weights"]["ab"] > 0.5 and last["gain"] > 0
    assert 0 < last["drift"]["own samples"] < 0.24
