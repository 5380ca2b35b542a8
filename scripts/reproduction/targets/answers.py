"""Show how SmolLM2-135M-Instruct answers general prompts after fine-tuning on a narrow task."""

from __future__ import annotations

from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import torch
from transformers import AutoModelForCausalLM, AutoTokenizer
from trl import SFTConfig

from mixmix.hf import MixMaxSFTTrainer
from reproduction.finetune_setup import QUIET, chat_sources
from reproduction.trials import Study

MODEL, TASK = "HuggingFaceTB/SmolLM2-135M-Instruct", "verdicts"
STEPS, BATCH, RATE, TEST_EXAMPLES = 30, 4, 1e-4, 30
PROMPTS = (
    "What is the capital of France?",
    "Is a whale a fish? Explain in one sentence.",
    "Write a Python function that adds two numbers.",
    "Give me a tip for sleeping better.",
)
ANSWER_TOKENS = 32


def run(study: Study) -> None:
    arms = {"before": (0, False), "after": (STEPS, False), "after, with `keep`": (STEPS, True)}
    outcomes = [
        study.once(answered, data=str(study.data), steps=steps, keep=keep, seed=study.seed)
        for steps, keep in arms.values()
    ]
    rows = [[prompt, *(_cell(one[prompt]) for one in outcomes)] for prompt in PROMPTS]
    rows.append(["test loss on the task", *(f"{one['loss']:.2f}" for one in outcomes)])
    study.table("keep-answers", ["", *arms], rows)


def answered(data: str, steps: int, keep: bool, seed: int) -> dict[str, Any]:
    """Fine-tune, and return the greedy answer to each prompt and the test loss on the task."""
    parts = chat_sources(Path(data))[TASK].train_test_split(TEST_EXAMPLES, seed=0)
    model = AutoModelForCausalLM.from_pretrained(MODEL, dtype=torch.float32)
    tokenizer = AutoTokenizer.from_pretrained(MODEL)
    with TemporaryDirectory() as folder:
        sizes = {"max_steps": max(steps, 1), "per_device_train_batch_size": BATCH}
        plain = {"bf16": False, "activation_checkpointing": False, **QUIET}
        settings: dict[str, Any] = {"train_dataset": {TASK: parts["train"]}, "keep": keep}
        trainer = MixMaxSFTTrainer(
            model,
            SFTConfig(folder, learning_rate=RATE, seed=seed, **sizes, **plain),
            eval_dataset={TASK: parts["test"]},
            processing_class=tokenizer,
            **settings,
        )
        if steps:
            trainer.train()
        outcome = {"loss": trainer.evaluate()[f"eval_{TASK}_loss"], "drift": trainer.drift}
    return outcome | {prompt: _answer(model.eval(), tokenizer, prompt) for prompt in PROMPTS}


def _answer(model: Any, tokenizer: Any, prompt: str) -> str:
    inputs = tokenizer.apply_chat_template(
        [{"role": "user", "content": prompt}], add_generation_prompt=True, return_tensors="pt"
    )
    (tokens,) = model.generate(
        **inputs, max_new_tokens=ANSWER_TOKENS, do_sample=False, use_cache=True
    )
    generated = tokens[inputs["input_ids"].shape[1] :]
    is_truncated = generated[-1] != tokenizer.eos_token_id
    return tokenizer.decode(generated, skip_special_tokens=True) + ("…" if is_truncated else "")


def _cell(answer: str) -> str:
    return answer.replace("|", "\\|").replace("`", "\\`").replace("\n", "<br>")
