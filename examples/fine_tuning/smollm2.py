"""Fine-tune SmolLM2 with LoRA on a folder of sources, mixed to suit your target examples.

python examples/fine_tuning/smollm2.py chat/ --target examples.jsonl
"""

import argparse
from pathlib import Path

from datasets import Dataset
from peft import LoraConfig
from trl import SFTConfig

from mixmix.hf import MixMaxSFTTrainer

ROLES = {"human": "user", "gpt": "assistant", "system": "system"}


def as_prompt_and_completion(row):
    """Convert a row to prompt and completion, so that TRL computes the loss on the answer only."""
    if "completion" in row:
        return row
    if "conversations" in row:  # ShareGPT
        turns = [{"role": ROLES[t["from"]], "content": t["value"]} for t in row["conversations"]]
    elif "instruction" in row:  # Alpaca
        question = f"{row['instruction']}\n\n{row.get('input') or ''}".strip()
        answer = row["output"]
        turns = [{"role": "user", "content": question}, {"role": "assistant", "content": answer}]
    else:
        turns = row["messages"]
    return {"prompt": turns[:-1], "completion": turns[-1:]}


def read(file):
    rows = Dataset.from_json(str(file))
    return rows.map(as_prompt_and_completion).select_columns(["prompt", "completion"])


def read_sources(folder):
    return {file.stem: read(file) for file in sorted(folder.glob("*.json*"))}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="a JSON or JSON Lines file for each source")
    parser.add_argument("--target", type=Path, help="target examples; without them, use UniMax")
    parser.add_argument("--model", default="HuggingFaceTB/SmolLM2-135M-Instruct")
    parser.add_argument("--steps", type=int, default=200)
    parser.add_argument("--out", default="smollm2-mixed")
    parser.add_argument("--cpu", action="store_true")
    options = parser.parse_args()

    trainer = MixMaxSFTTrainer(
        model=options.model,
        args=SFTConfig(
            options.out,
            max_steps=options.steps,
            learning_rate=1e-3,
            packing=True,
            max_length=512,
            per_device_train_batch_size=2,
            per_device_eval_batch_size=2,
            use_cpu=options.cpu,
        ),
        train_dataset=read_sources(options.folder),
        target=options.target and read(options.target),
        peft_config=LoraConfig(task_type="CAUSAL_LM", target_modules="all-linear"),
    )
    trainer.train()
    trainer.save_model()
    print("weights:", trainer.mixture.as_dict())
    print("share of the answer tokens trained on:", trainer.shares())
