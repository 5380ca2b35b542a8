"""A tiny model, tokenizer and sources for the Trainer tests. As a script, it runs one rank."""

import json
import os
import signal
import socket
import subprocess
import sys
from pathlib import Path

import datasets
import numpy as np
import torch
from tokenizers import Tokenizer, models, pre_tokenizers
from transformers import (
    DataCollatorForSeq2Seq,
    LlamaConfig,
    LlamaForCausalLM,
    PreTrainedTokenizerFast,
    TrainerCallback,
    TrainingArguments,
)

from mixmix.hf import MixMaxTrainer

WORDS = ["<pad>", "<end>", "<user>", "<assistant>", "<unk>", "q", *"abcdefghij"]
TEMPLATE = (
    "{% for m in messages %}{% if m.role == 'assistant' %}<assistant> {% generation %}"
    "{{ m.content }} <end> {% endgeneration %}{% else %}<user> {{ m.content }} {% endif %}"
    "{% endfor %}{% if add_generation_prompt %}<assistant> {% endif %}"
)
ANSWERS = {"short": ("a", 1, 2), "medium": ("bcd", 3, 9), "long": ("efghij", 10, 24)}
"""Each source's own letters, which identify its tokens, and its range of answer lengths."""
QUIET = {
    "use_cpu": True,
    "report_to": "none",
    "save_strategy": "no",
    "disable_tqdm": True,
    "learning_rate": 0.02,
    "per_device_train_batch_size": 8,
    "per_device_eval_batch_size": 16,
}


def tokenizer():
    words = Tokenizer(models.WordLevel({w: n for n, w in enumerate(WORDS)}, unk_token="<unk>"))
    words.pre_tokenizer = pre_tokenizers.WhitespaceSplit()
    return PreTrainedTokenizerFast(
        tokenizer_object=words, pad_token="<pad>", eos_token="<end>", chat_template=TEMPLATE
    )


def model(**config):
    torch.manual_seed(0)
    shape = {"hidden_size": 16, "intermediate_size": 16, "num_attention_heads": 2}
    ids = {"pad_token_id": 0, "eos_token_id": 1, "bos_token_id": None}
    return LlamaForCausalLM(
        LlamaConfig(num_hidden_layers=1, **{"vocab_size": len(WORDS)} | shape | ids | config)
    )


def answers(name, count):
    letters, least, most = ANSWERS[name]
    rng = np.random.default_rng(least)
    return [" ".join(rng.choice(list(letters), n)) for n in rng.integers(least, most, count)]


def sources(count=120):
    """Build the tokenised sources, with labels only on the answers."""

    def row(answer):
        ids = [WORDS.index(word) for word in answer.split()]
        return {"input_ids": [2, 5, 3, *ids], "labels": [-100] * 3 + ids, "note": answer}

    return {n: datasets.Dataset.from_list([row(a) for a in answers(n, count)]) for n in ANSWERS}


def blend(seed=0, **counts):
    """Build a shuffled dataset of twelve-letter answers. `counts` maps alphabets to row counts."""
    rng, rows = np.random.default_rng(seed), []
    for alphabet, count in counts.items():
        for ids in rng.choice([WORDS.index(letter) for letter in alphabet], (count, 12)).tolist():
            rows.append({"input_ids": [2, 5, 3, *ids], "labels": [-100] * 3 + ids})
    return datasets.Dataset.from_list(rows).shuffle(seed=seed)


def letters():
    """Build three sources with disjoint letters, and a junk source that uses all letters."""
    alphabets = {"ab": "ab", "cd": "cd", "ef": "ef", "junk": "abcdefghij"}
    return {name: blend(seed=1, **{own: 600}) for name, own in alphabets.items()}


def quiz_pairs(count, seed=0, wrong=0.0, answers="ij"):
    """Draw prompts of nine letters, whose answer says if the last is `a` or `b`, or `c` or `d`."""
    rng = np.random.default_rng(seed)
    prompts = rng.choice(list("abcd"), (count, 9))
    labels = (prompts[:, -1] > "b") ^ (rng.random(count) < wrong)
    return [(" ".join(one), answers[int(n)]) for one, n in zip(prompts, labels, strict=True)]


def quiz(*given, **more):
    """Tokenise `quiz_pairs`, with labels on the answer and its end token."""
    texts = [f"<user> {prompt} <assistant> {a} <end>" for prompt, a in quiz_pairs(*given, **more)]
    rows = [list(map(WORDS.index, text.split())) for text in texts]
    labels = [[-100] * 11 + ids[11:] for ids in rows]
    return datasets.Dataset.from_dict({"input_ids": rows, "labels": labels})


class Recording:
    """A Trainer mixin that records the labels of every training step."""

    def training_step(self, model, inputs, *rest):
        labels = inputs["labels"].view(len(inputs["labels"]), -1)  # a classifier has one per row
        rows = [[t for t in row if t != -100] for row in labels[:, 1:].tolist()]
        vars(self).setdefault("seen", {}).setdefault(self.state.global_step, []).extend(rows)
        return super().training_step(model, inputs, *rest)

    def seen_shares(self):
        """Return each source's share of the labels. An end token counts with the answer it ends."""
        counts, owner = dict.fromkeys(ANSWERS, 0), None
        for word in (WORDS[t] for rows in self.seen.values() for row in rows for t in row):
            owner = next((n for n, (own, *_) in ANSWERS.items() if word in own), owner)
            counts[owner] += 1
        return {name: count / sum(counts.values()) for name, count in counts.items()}


class Recorded(Recording, MixMaxTrainer):
    pass


def trainer(folder, train=None, arguments=None, **settings):
    args = TrainingArguments(str(folder), **QUIET | {"max_steps": 8} | (arguments or {}))
    settings.setdefault("data_collator", DataCollatorForSeq2Seq(tokenizer()))
    settings.setdefault("model", model(attention_dropout=0.1))
    return Recorded(args=args, train_dataset=train or sources(), **settings)


def outcome(fit):
    return {
        "weights": [stage.weights.tolist() for stage in fit.history],
        "losses": [entry["loss"] for entry in fit.state.log_history if "loss" in entry],
        "shares": fit.shares(),
    }


class Killed(TrainerCallback):
    def on_step_end(self, args, state, control, **_):
        if state.global_step == 5:
            os.kill(os.getpid(), signal.SIGKILL)


def shared_job(folder, ranks, **settings):
    """Build a trainer with eight examples per step on one or two ranks, and a streamed source."""
    train = sources(41)
    train["medium"] = train["medium"].to_iterable_dataset()
    arguments = {"per_device_train_batch_size": 4, "gradient_accumulation_steps": 2 // ranks}
    arguments |= {"logging_steps": 1, "save_strategy": "steps", "save_steps": 3}
    arguments |= {"per_device_eval_batch_size": 2, "ddp_backend": "gloo" if ranks > 1 else None}
    return trainer(folder, train, arguments, model=model(), every=2, reference="start", **settings)


def target_job(folder, ranks):
    arguments = {"per_device_train_batch_size": 4, "gradient_accumulation_steps": 2 // ranks}
    arguments |= {"max_steps": 3, "ddp_backend": "gloo" if ranks > 1 else None}
    return trainer(folder, letters(), arguments, target=blend(ab=30, ef=20))


def answers_job(folder, ranks):
    arguments = {"per_device_train_batch_size": 4, "gradient_accumulation_steps": 2 // ranks}
    arguments |= {"max_steps": 30, "ddp_backend": "gloo" if ranks > 1 else None}
    sources = {"right": quiz(200, 1), "flipped": quiz(200, 2, wrong=1)}
    settings = {"target": quiz(40, 9), "train_on_target": True, "model": model()}
    return trainer(folder, sources, arguments, **settings)


def on_two_ranks(folder, job):
    """Run this file as two ranks, and return True if both succeed."""
    with socket.socket() as spare:
        spare.bind(("127.0.0.1", 0))
        meeting = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(spare.getsockname()[1])}
    ranks = []
    for rank in "01":
        own = {"RANK": rank, "LOCAL_RANK": rank, "MIXMIX_CACHE": str(folder / f"cache-{rank}")}
        environment = os.environ | meeting | own | {"WORLD_SIZE": "2"}
        ranks.append(subprocess.Popen([sys.executable, __file__, folder, job], env=environment))
    return [rank.wait() for rank in ranks] == [0, 0]


if __name__ == "__main__" and sys.argv[2:] == ["keep"]:
    start = LlamaForCausalLM.from_pretrained(Path(sys.argv[1], "model"))
    arguments = {"max_steps": 60, "learning_rate": 0.004, "lr_scheduler_type": "constant"}
    arguments["ddp_backend"] = "gloo"
    train = {"all": blend(abcdefghij=1100).to_list()}
    trainer(sys.argv[1], train, arguments, model=start, keep=True, max_drift=0.1).train()
    torch.save(start.state_dict(), Path(sys.argv[1], f"{os.environ['RANK']}.pt"))
elif __name__ == "__main__" and sys.argv[2:] == ["target"]:
    job = target_job(Path(sys.argv[1]), ranks=2)
    job.train()
    Path(sys.argv[1], f"{os.environ['RANK']}.json").write_text(json.dumps(job.mixture.as_dict()))
elif __name__ == "__main__" and sys.argv[2:] == ["answers"]:
    job = answers_job(Path(sys.argv[1]), ranks=2)
    job.train()
    Path(sys.argv[1], f"{os.environ['RANK']}.json").write_text(json.dumps(job.passes()))
elif __name__ == "__main__":
    out, rank = Path(sys.argv[1]), os.environ["RANK"]
    job = shared_job(out / "whole", ranks=2)
    job.train()
    (out / f"{rank}.json").write_text(json.dumps(outcome(job) | {"seen": list(job.seen.values())}))
    shared_job(out / "killed", ranks=2, callbacks=[Killed()]).train()
