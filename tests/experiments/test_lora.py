"""`mixmix train --model.lora.rank`, checked against peft and transformers."""

import json
import signal
from pathlib import Path

import pytest
import torch
from peft import AutoPeftModelForCausalLM, IA3Config, LoraConfig, get_peft_model
from safetensors.torch import load_file
from transformers import AutoModelForCausalLM

import fine_tuning
from experiments.test_finetune import write
from helpers import answers, result_of
from mixmix.cli import main
from mixmix.experiments.language_models.phase_checkpoints import Checkpoints
from mixmix.experiments.run_config import load_config
from mixmix.runs.log import RunLog

LORA = ("--model.lora.rank", "4")


def command(out, *more):
    words = ["train", "--config", "finetune.yaml", "--data.path", "sources", "--methods", "mixmax"]
    words += ["--model.checkpoint", "base", "--context", "32", "--trainer.max_steps", "12"]
    words += ["--optim.learning_rate", "0.01", "--trainer.enable_progress_bar", "false"]
    return [*words, "--trainer.log_every_n_steps", "1", "--out", out, *more]


def write_inputs():
    """Save a model whose vocabulary is large enough for the fused loss, two sources and a target.

    Each source has one test example, so that `loss_of` can recompute the test loss of `cd`.
    """
    model = fine_tuning.model(vocab_size=2100, tie_word_embeddings=True, initializer_range=0.3)
    for part in (model, fine_tuning.tokenizer()):
        part.save_pretrained("base")
    for name in ("ab", "cd"):
        Path("sources", name).mkdir(parents=True)
        write(Path("sources", name, "train.jsonl"), 1, True, **{name: 200})
        turns = [{"role": "user", "content": "q"}, {"role": "assistant", "content": " ".join(name)}]
        Path("sources", name, "test.jsonl").write_text(json.dumps({"messages": turns}))
    write(Path("targets/ab.jsonl"), 2, True, ab=40)


@pytest.fixture(autouse=True)
def inputs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_inputs()


@torch.no_grad()
def loss_of(model):
    ids = torch.tensor([fine_tuning.tokenizer()("<user> q <assistant> c d <end>").input_ids])
    labels = ids.masked_fill(torch.arange(ids.shape[1]) < 3, -100)
    return model.eval()(input_ids=ids, labels=labels).loss.item()


def reported(run):
    return result_of(Path(run))["methods"]["mixmax"]


def save_adapter(folder="stage1", config=None):
    config = config or LoraConfig(
        task_type="CAUSAL_LM", r=2, target_modules=["v_proj"], init_lora_weights=False
    )
    model = get_peft_model(AutoModelForCausalLM.from_pretrained("base"), config)
    model.save_pretrained(folder)
    return model


def test_peft_loads_the_adapter_from_anywhere_and_gets_the_reported_loss(tmp_path, monkeypatch):
    words = ["--mixmax.target", "targets/ab.jsonl", "--mixmax.keep", "true", *LORA]
    assert main(command("run", *words, "--model.lora.modules", "v_proj,down_proj")) == 0
    result, saved = reported("run"), tmp_path / "run" / "models" / "mixmax"
    assert result["weights"]["ab"] > 0.6 and result["drift"]["checks"][-1]["gain"] > 0.1
    assert len(load_file(saved / "adapter_model.safetensors")) == 4
    assert not (saved / "model.safetensors").exists()
    monkeypatch.chdir(saved)
    loaded = AutoPeftModelForCausalLM.from_pretrained(saved)
    assert loss_of(loaded) == pytest.approx(result["test_loss"]["cd"], abs=1e-4)


def stop_after_five_steps(words, monkeypatch):
    def log_then_signal(self, phase, step, metrics, log=RunLog.log):
        log(self, phase, step, metrics)
        if step == 5:
            signal.raise_signal(signal.SIGTERM)

    with monkeypatch.context() as patch:
        patch.setattr(RunLog, "log", log_then_signal)
        assert main(words) == 143


@pytest.mark.slow
def test_a_checkpoint_holds_only_the_adapter_and_resumes_exactly(monkeypatch, capsys):
    words = [*LORA, "--model.lora.dropout", "0.1", "--mixmax.keep", "true"]
    assert main(command("whole", *words)) == 0
    stop_after_five_steps(command("stopped", *words), monkeypatch)
    state = Checkpoints(Path("stopped/checkpoints"), "mixmax").load()
    assert len(state["model"]) == 14 and all("lora_" in name for name in state["model"])

    base = Path("base/model.safetensors")
    original = base.read_bytes()
    base.write_bytes(original[:-4] + bytes(4))
    assert main(command("stopped", *words)) == 2
    assert "(the base model) has changed" in capsys.readouterr().err
    base.write_bytes(original)
    assert main(command("stopped", *words)) == 0
    assert answers(Path("stopped")) == answers(Path("whole"))


@pytest.mark.parametrize("more", [("--model.lora.rank", "2"), ()], ids=["continued", "merged"])
def test_a_run_starts_from_an_adapter_that_has_no_tokenizer(more):
    before, words = loss_of(save_adapter()), ["--model.checkpoint", "stage1", *more]
    assert abs(before - loss_of(AutoModelForCausalLM.from_pretrained("base"))) > 0.01
    assert main(command("still", *words, "--optim.learning_rate", "1e-12")) == 0
    assert reported("still")["test_loss"]["cd"] == pytest.approx(before, abs=1e-4)
    assert main(command("run", *words)) == 0
    after = loss_of(AutoModelForCausalLM.from_pretrained("run/models/mixmax"))
    assert after == pytest.approx(reported("run")["test_loss"]["cd"], abs=1e-4)
    assert abs(after - before) > 0.05
    assert Path("run/models/mixmax/adapter_config.json").exists() == bool(more)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ([*LORA, "--model.checkpoint", "stage1"], "rank is 4, but model.checkpoint is an adapter"),
        ([*LORA, "--model.lora.modules", "v_proj,qproj"], "names 'qproj'"),
        ([*LORA, "--model.lora.modules", "qproj"], "model.lora.modules cannot be used"),
        ([*LORA, "--model.pretrained", "false"], "lora needs a pretrained model"),
        ([*LORA, "--model.config.rms_norm_eps", "1"], "rms_norm_eps cannot be set with lora"),
        (["--model.checkpoint", "ia3"], "only LoRA is supported"),
        (["--model.checkpoint", "orphan"], "Correct base_model_name_or_path"),
    ],
)
def test_bad_settings_are_refused_by_name(words, message, capsys):
    save_adapter()
    save_adapter("ia3", IA3Config(task_type="CAUSAL_LM"))
    orphan = save_adapter("orphan").active_peft_config
    orphan.base_model_name_or_path = "./moved"
    orphan.save_pretrained("orphan")
    assert main(command("run", *words)) == 2
    assert message in " ".join(capsys.readouterr().err.split())


def test_lora_raises_the_shipped_rate_and_applies_to_a_pretrained_proxy():
    flags = [*LORA, "--proxy.model.checkpoint", "base"]
    config = load_config("finetune.yaml", flags)
    assert config.optim.learning_rate == 3e-4
    assert config.training(proxy=True)["model"]["lora"]["rank"] == 4
    given = load_config("finetune.yaml", [*flags, "--optim.learning_rate", "1e-5"])
    assert given.optim.learning_rate == 1e-5
