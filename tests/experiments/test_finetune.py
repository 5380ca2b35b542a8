"""finetune.yaml, from a folder of sources to a model that `from_pretrained` loads."""

import json

import numpy as np
import pytest
import torch
from transformers import AutoModelForCausalLM, AutoTokenizer, ByT5Tokenizer

import fine_tuning
from helpers import TINY_TEXT, result_of, write_corpus
from mixmix.cli import main

SOURCES = {"ab": "ab", "cd": "cd", "junk": "abcdefghij"}


def write(path, seed=0, chat=False, **counts):
    rng, lines = np.random.default_rng(seed), []
    for alphabet, count in counts.items():
        for answer in map(" ".join, rng.choice(list(alphabet), (count, 15))):
            turns = [{"role": "user", "content": "q"}, {"role": "assistant", "content": answer}]
            lines.append(json.dumps({"messages": turns} if chat else {"text": answer}))
    path.parent.mkdir(exist_ok=True)
    path.write_text("\n".join(rng.permutation(lines)))
    return path


@pytest.fixture
def train(tmp_path):
    for part in (fine_tuning.model(), fine_tuning.tokenizer()):
        part.save_pretrained(tmp_path / "model")

    def run(*words, chat=False):
        for name, alphabet in SOURCES.items():
            write(tmp_path / "sources" / f"{name}.jsonl", 1, chat, **{alphabet: 400})
        command = ["train", "--config", "finetune.yaml", "--data.path", tmp_path / "sources"]
        command += ["--model.checkpoint", tmp_path / "model", "--out", tmp_path / "run"]
        command += [
            "--context",
            32 if chat else 16,
            "--optim.learning_rate",
            0.02,
            "--trainer.max_steps",
            30,
        ]
        assert main([*map(str, [*command, "--trainer.enable_progress_bar", "false", *words])]) == 0
        return result_of(tmp_path / "run")

    return run


@pytest.mark.parametrize("chat", [False, True], ids=["text", "conversations"])
def test_a_target_gets_its_sources_a_model_and_weights_to_export(train, chat, tmp_path, capsys):
    words = ["--mixmax.target", write(tmp_path / "target.jsonl", 2, chat, cd=150)]
    result = train(*words, chat=chat)
    ours, unimax = result["methods"].values()
    assert ours["weights"]["cd"] > 0.9 and ours["weights"]["junk"] < 0.02
    assert result["verdict"]["outcome"] == "ahead" and ours["target_loss"] < unimax["target_loss"]
    assert "favour these weights" in capsys.readouterr().out
    assert "What each source does" in (tmp_path / "run" / "report.html").read_text()

    saved = tmp_path / "run" / "models" / "mixmax"
    tokens = AutoTokenizer.from_pretrained(saved)(
        "<user> q <assistant> " * chat + "c d " * 6, return_tensors="pt"
    )["input_ids"]
    with torch.no_grad():
        assert (
            AutoModelForCausalLM.from_pretrained(saved)(tokens[:, :-1])
            .logits[0, -1]
            .softmax(0)[8:10]
            .sum()
            > 0.8
        )
    assert main(["export", str(tmp_path / "run"), "--format", "hf"]) == 0

    (tmp_path / "run" / "methods" / "mixmax.json").unlink()  # as if killed after training
    assert train(*words, chat=chat)["methods"]["mixmax"]["search"] == ours["search"]


def test_several_targets_and_examples_that_are_also_in_a_source(train, tmp_path, capsys):
    first, second = write(tmp_path / "1.jsonl", 2, cd=100), write(tmp_path / "2.jsonl", 1, ab=100)
    words = ["--mixmax.target.first", first, "--mixmax.target.second", second]
    ours = train(*words, "--methods", "mixmax")["methods"]["mixmax"]
    assert min(ours["weights"]["ab"], ours["weights"]["cd"]) > 0.3 > 0.02 > ours["weights"]["junk"]
    assert list(ours["search"]["targets"]) == ["first", "second"]
    assert "2.jsonl are also in the training data" in capsys.readouterr().err


def test_an_unsorted_pool_is_selected_from(train, tmp_path):
    pool = write(tmp_path / "pool.jsonl", 1, True, abc=500, ghij=1500)
    words = ["--data.path", pool, "--mixmax.target", write(tmp_path / "t.jsonl", 2, True, abc=50)]
    result = train(*words, "--methods", "mixmax", "--trainer.max_steps", 36, chat=True)
    files = sorted((tmp_path / "run" / "selected").iterdir())
    assert [file.stem for file in files] == list(result["methods"]["mixmax"]["weights"])
    lines = [line for file in files for line in file.read_text().splitlines()]
    answers = " ".join(json.loads(line)["messages"][1]["content"] for line in lines)
    assert len(files) == 2 and len(lines) == 432 and set(answers) == set("abc ")


def write_quiz(path, *given, **more):
    pairs = fine_tuning.quiz_pairs(*given, **more)
    path.parent.mkdir(exist_ok=True)
    path.write_text("".join(json.dumps({"prompt": p, "completion": a}) + "\n" for p, a in pairs))
    return path


@pytest.fixture
def quiz(tmp_path):
    write_quiz(tmp_path / "sources" / "right.jsonl", 400, 1)
    write_quiz(tmp_path / "sources" / "flipped.jsonl", 400, 2, wrong=1)
    target = write_quiz(tmp_path / "target.jsonl", 150, 9)
    return ["--mixmax.target", target, "--optim.learning_rate", 0.01, "--remove_overlap", "true"]


def test_the_command_trains_on_the_target_and_scores_every_baseline(train, quiz, tmp_path, capsys):
    words = [*quiz, "--mixmax.train_on_target", "true", "--trainer.max_steps", 120]
    words += ["--methods", "mixmax,nearest_source"]
    result = train(*words, chat=True)
    ours, nearest = result["methods"].values()
    assert ours["weights"]["right"] == nearest["weights"]["right"] == 1
    recipe = ours["recipe"]["best"][ours["recipe"]["way"]]
    assert ours["passes"]["target"] == pytest.approx(recipe["passes"], abs=0.1)
    assert nearest["passes"]["target"] >= 1 and ours["passes"]["flipped"] == 0
    assert "answers of 'flipped' contradict" in capsys.readouterr().out

    held_out = np.sort(np.random.default_rng(0).permutation(150)[:30])
    pairs = [fine_tuning.quiz_pairs(150, 9)[row] for row in held_out]
    tokenizer = AutoTokenizer.from_pretrained(tmp_path / "model")
    prompts = tokenizer(
        [f"<user> {p} <assistant>" for p, _ in pairs], return_tensors="pt"
    ).input_ids
    folders = {name: tmp_path / "run/models" / name for name in ("mixmax", "target_alone")}
    for name, folder in (folders | {"before training": tmp_path / "model"}).items():
        written = AutoModelForCausalLM.from_pretrained(folder).generate(prompts, max_new_tokens=2)
        answers = tokenizer.batch_decode(written[:, prompts.shape[1] :])
        right = [one == f"{answer} <end>" for one, (_, answer) in zip(answers, pairs, strict=True)]
        assert result["scores"]["models"][name]["totals"] == right
    assert result["scores"]["models"]["mixmax"]["by_target"]["target"] > 0.9
    assert result["verdict"]["outcome"] != "ahead"  # the nearest source is the same model
    assert train(*words, chat=True)["scores"] == result["scores"]
    assert main(["export", str(tmp_path / "run"), "--format", "hf"]) == 0
    assert "was trained on its target for" in capsys.readouterr().err


@pytest.mark.slow
def test_the_target_alone_is_recommended_when_the_sources_lose_to_it(train, quiz, tmp_path, capsys):
    (tmp_path / "sources" / "right.jsonl").unlink()
    write_quiz(tmp_path / "sources" / "flipped.jsonl", 400, 2, wrong=0.5)
    result = train(*quiz, "--trainer.max_steps", 400, "--methods", "mixmax", chat=True)
    assert (result["verdict"]["outcome"], result["verdict"]["baseline"]) == (
        "behind",
        "target_alone",
    )
    said = capsys.readouterr().out
    assert "use models/target_alone" in said and "set train_on_target" in said


def test_the_command_scores_by_the_users_function(train, quiz, tmp_path, monkeypatch):
    (tmp_path / "marking.py").write_text("def length(answers, _):\n    return len(answers)\n")
    monkeypatch.chdir(tmp_path)
    words = ["--mixmax.target_metric", "marking:length", "--methods", "mixmax"]
    scores = train(*quiz, *words, "--trainer.max_steps", 4, chat=True)["scores"]
    assert scores["metric"] == "length()" and scores["models"]["mixmax"]["by_target"] == {
        "target": 30
    }


def test_multiple_choice_is_scored_by_its_letter_and_the_saved_model_stops(train, tmp_path):
    tokenizer = ByT5Tokenizer(eos_token="</s>", extra_ids=1)
    tokenizer.chat_template = (
        "{% for m in messages %}{{ m.role[0] }}:{{ m.content }}<extra_id_0>{% endfor %}"
        "{{ 'a:' if add_generation_prompt }}"
    )
    for part in (tokenizer, fine_tuning.model(vocab_size=len(tokenizer))):
        part.save_pretrained(tmp_path / "bytes")
    rows = [{"question": f"{n}?", "choices": ["x", f"y{n}"], "answer": 1} for n in range(40)]
    (tmp_path / "target.json").write_text(json.dumps(rows))
    words = ["--mixmax.target", tmp_path / "target.json", "--mixmax.train_on_target", "true"]
    words += ["--model.checkpoint", tmp_path / "bytes", "--context", 48, "--methods", "mixmax"]
    scores = train(*words, chat=True)["scores"]
    assert scores["metric"] == "accuracy" and scores["references"][0].startswith("B. y")
    assert set(scores["models"]["before training"]["answers"]) == {"B"}  # the only letter given
    saved = AutoModelForCausalLM.from_pretrained(tmp_path / "run/models/mixmax")
    assert tokenizer.convert_tokens_to_ids("<extra_id_0>") in saved.generation_config.eos_token_id


@pytest.mark.slow
def test_the_shipped_config_fine_tunes_its_model_from_the_hub(tmp_path):
    try:
        AutoTokenizer.from_pretrained("EleutherAI/pythia-14m")
    except OSError:
        pytest.skip("the Hub is out of reach")
    for name in ("ab", "cd"):
        write(tmp_path / "sources" / f"{name}.jsonl", 1, **{name: 60})
    words = ["--data.path", tmp_path / "sources", "--out", tmp_path / "run", "--methods", "mixmax"]
    words += ["--mixmax.target", write(tmp_path / "target.jsonl", 2, cd=30)]
    words += ["--context", 8, "--trainer.max_steps", 2, "--max_held_out", 30]
    assert main(["train", "--config", "finetune.yaml", *map(str, words)]) == 0
    assert result_of(tmp_path / "run")["methods"]["mixmax"]["weights"]["cd"] > 0.8


def test_with_no_target_and_equally_long_examples_mixmax_matches_unimax(train):
    ours, unimax = train()["methods"].values()
    assert ours["test_loss"] == pytest.approx(unimax["test_loss"])


@pytest.mark.slow
def test_temperature_and_unimax_are_methods_for_text_and_tables(tmp_path):
    words = ["--methods", "temperature,unimax", "--temperature", "2", "--unimax.max_passes"]
    corpus = ["--data.path", str(write_corpus(tmp_path / "corpus"))]
    for name, config, passes, budget in [
        ("text", [*TINY_TEXT, *corpus], 0.12, 12 * 8 * 16),
        ("table", ["--config", "tabular.yaml", "--model.n_estimators", "3"], 1.5, None),
    ]:
        assert main(["train", *config, *words, str(passes), "--out", str(tmp_path / name)]) == 0
        result = result_of(tmp_path / name)
        sizes = np.array(list(result["group_sizes"].values()))
        warm, unimax = (np.array(list(m["weights"].values())) for m in result["methods"].values())
        assert warm == pytest.approx(sizes**0.5 / sum(sizes**0.5), abs=0.002)
        caps = passes * sizes / (budget or sizes.sum())
        assert caps.min() < 1 / len(sizes)
        assert unimax == pytest.approx(np.minimum(caps, unimax.max()), abs=0.003)


@pytest.mark.slow
def test_every_method_keeps_what_is_named_and_the_run_reports_it(train, tmp_path, capsys):
    (tmp_path / "prompts.jsonl").write_text('{"prompt": "e f"}\n{"instruction": "g"}\n')
    texts = write(tmp_path / "texts.jsonl", ij=60)
    keep = f"{{general: true, prompts: {tmp_path / 'prompts.jsonl'}, texts: {texts}}}"
    result = train("--mixmax.keep", keep, "--mixmax.max_drift", 0.1, chat=True)
    for method in result["methods"].values():
        last = method["drift"]["checks"][-1]
        assert list(last["drift"]) == ["general", "prompts", "texts"] and last["step"] == 30
        assert max(last["drift"].values()) < 0.12 and last["gain"] > 0.1
    assert "The limit was 0.1, and keeping took" in capsys.readouterr().out
    assert "Gain beside drift" in (tmp_path / "run" / "report.html").read_text()
