import argparse
import ast
import json
import re
import shlex
import subprocess
import sys
from collections import Counter

import datasets
import numpy as np
import pandas as pd
import pytest
import yaml

from mixmix.cli import main
from mixmix.corpus import CorpusConfig, prepare
from mixmix.errors import InputError, MixmixWarning
from mixmix.experiments.text.text_comparison import _record_files
from mixmix.export import FORMATS, export

WEIGHTS = {"web": 0.5, "code": 0.3, "maths": 0.2}
LENGTHS = {"web": 100, "code": 300, "maths": 50}
DOCUMENT_SHARES = {"web": 0.5, "code": 0.1, "maths": 0.4}
BY_SHARES = [name for name in FORMATS if name != "axolotl"]
BY_DOCUMENTS = ["hf", "torchtitan", "llama-factory", "ms-swift"]


@pytest.fixture
def run(tmp_path):
    def run(weights=WEIGHTS, lengths=LENGTHS, unit="tokens", **more):
        content = {"unit": unit, "weights": weights, "mean_document_tokens": lengths, **more}
        (tmp_path / "weights.json").write_text(json.dumps({"format_version": 1, **content}))
        return tmp_path

    return run


def read_back(format, text):
    """Parse an export as its trainer would, and return {path or name: share}."""
    if format == "megatron":
        parser = argparse.ArgumentParser()
        parser.add_argument("--data-path", nargs="*")
        words = parser.parse_args(shlex.split(text)).data_path
        return dict(zip(words[1::2], map(float, words[::2]), strict=True))
    if format == "doremi":
        return json.loads(text)["train_domain_weights"]
    if format in ("litdata", "hf"):
        sources, shares = (one.value for one in ast.parse(text).body[-1].value.keywords[:2])
        places = [one.args[0] if isinstance(one, ast.Call) else one.slice for one in sources.elts]
        return dict(zip(map(ast.literal_eval, places), ast.literal_eval(shares), strict=True))
    if format.startswith("torchtitan"):
        text = re.sub(r"ConcatThenSplitPackingConfig\(dataset=(.*)\)(?=, weight)", r"\1", text)
        calls = ast.parse(text).body[-1].value.keywords[0].value.elts
        pairs = ([keyword.value for keyword in call.keywords[-2:]] for call in calls)
        return {getattr(place, "slice", place).value: share.value for place, share in pairs}
    config = yaml.safe_load(text)
    if format == "megatron-bridge":
        words = config["dataset"]["data_path"]
        return dict(zip(words[1::2], map(float, words[::2]), strict=True))
    if format == "olmo-core":
        return {source["paths"][0]: source["target_ratio"] for source in config["sources"]}
    if format == "llama-factory":
        shares = map(float, config["interleave_probs"].split(","))
        return dict(zip(config["dataset"].split(","), shares, strict=True))
    if format == "ms-swift":
        return dict(zip(config["dataset"], config["interleave_prob"], strict=True))
    if format == "levanter":
        return config["data"]["train_weights"]
    if format == "mosaic":
        return {stream["local"]: stream["proportion"] for stream in config["streams"].values()}
    if format == "nanotron":
        dataset = config["dataset"]
        return dict(zip(dataset["dataset_folder"], dataset["dataset_weights"], strict=True))
    assert config["weight_by_num_documents"] is False
    return dict(zip(config["train_data_paths"], config["train_data_weights"], strict=True))


@pytest.mark.parametrize("format", BY_SHARES)
def test_each_format_reads_back(format, run):
    expected = dict(DOCUMENT_SHARES if format in BY_DOCUMENTS else WEIGHTS)
    assert read_back(format, export(run(), format)) == expected
    expected["/data/crawl"] = expected.pop("web")
    assert read_back(format, export(run() / "weights.json", format, {"web": "/data/crawl"})) == (
        expected
    )


@pytest.mark.parametrize("format", ["mosaic", "litdata", "torchtitan-0.4", *BY_DOCUMENTS])
def test_samples_decide_between_tokens_and_documents(format, run):
    assert read_back(format, export(run(), format, samples="packed")) == WEIGHTS
    assert read_back(format, export(run(), format, samples="documents")) == DOCUMENT_SHARES
    assert read_back(format, export(run(lengths=None, unit="rows"), format)) == WEIGHTS


@pytest.mark.parametrize("format", BY_SHARES)
@pytest.mark.parametrize(
    "name",
    [
        "no",
        "1e3",
        "a: #b",
        "it's\"\\",
        "$(x);`y`",
        "数据🙂",
        "a\nb\u2028\x1b",
        "-x",
        "${x}",
        "n" * 1100,
    ],
    ids=lambda name: ascii(name[:12]),
)
def test_a_name_is_quoted_or_refused(format, name, run):
    folder = run({name: 0.75, "other": 0.25}, {name: 1, "other": 1})
    refused = {"megatron": ["a: #b", "a\nb\u2028\x1b", "-x"], "mosaic": ["${x}"]}
    refused |= {"megatron-bridge": ["${x}"], "llama-factory": ["${x}"]}
    refused["ms-swift"] = ["a: #b", "-x"]
    if name in refused.get(format, []):
        with pytest.raises(InputError, match=r"cannot be written.*--path"):
            export(folder, format)
    else:
        assert read_back(format, export(folder, format)) == {name: 0.75, "other": 0.25}


@pytest.mark.filterwarnings("ignore::mixmix.errors.MixmixWarning")
@pytest.mark.parametrize("format", BY_SHARES)
def test_tiny_weights_survive_and_zeros_go_where_they_do_harm(format, run):
    weights = {"a": 1, "b": 1, "c": 1, "tiny": 3e-7, "none": 0}
    shares = read_back(format, export(run(weights, dict.fromkeys(weights, 9)), format))
    is_dropped = format in ("hf", "llama-factory", "ms-swift")  # an epoch must exhaust it
    assert shares.get("tiny") == (None if is_dropped else pytest.approx(1e-7))
    assert sum(shares.values()) == pytest.approx(1, abs=1e-12)
    assert ("none" in shares) == (format in ("levanter", "doremi"))


@pytest.mark.parametrize(
    ("format", "settings", "message"),
    [
        ("levanter", {"weights": {"a": 1, "b": 1e-4}}, "never draw from b"),
        ("megatron", {"weights": {"a": 1, "b": 0}}, "weight is 0: b"),
        ("megatron", {"unit": "sequences"}, "shares of sequences"),
    ],
)
def test_traps_are_warned_of(format, settings, message, run):
    with pytest.warns(MixmixWarning, match=message):
        export(run(**settings), format)


@pytest.mark.parametrize("format", ["hf", "llama-factory", "ms-swift"])
def test_a_tiny_weight_is_left_out_only_if_it_makes_an_epoch_endless(format, run):
    weights = {"big": 0.9972, "useless": 0.0004, "small": 0.0004, "scant": 0.002}
    sizes = {"big": 10**6, "useless": 10**6, "small": 500, "scant": 10**6}
    with pytest.warns(MixmixWarning) as caught:
        shares = read_back(format, export(run(weights, None, "rows", group_sizes=sizes), format))
    del weights["useless"]
    assert shares == pytest.approx({name: one / 0.9996 for name, one in weights.items()}, abs=1e-8)
    dropped, slow = (str(warning.message) for warning in caught)
    assert dropped.endswith(": useless.") and slow.startswith("Reading all of scant would")


def test_packed_conversations_are_drawn_so_that_their_answers_have_the_weights(run):
    folder = run({"short": 0.5, "long": 0.5}, None, share_in_loss={"short": 0.2, "long": 0.8})
    assert read_back("megatron", export(folder, "megatron")) == {"short": 0.8, "long": 0.2}


def test_olmo_core_may_repeat_a_domain_as_often_as_the_budget_needs(run):
    folder = run(group_sizes={"web": 10**6, "code": 1000, "maths": 100})
    with pytest.warns(MixmixWarning, match="many passes over maths"):
        sources = yaml.safe_load(export(folder, "OLMo-core", token_budget=10**4))["sources"]
    assert [source["max_repetition_ratio"] for source in sources] == [1, 4, 25]


def test_torchtitan_0_4_packs_each_domain_before_it_mixes(run):
    text = export(run(lengths=None), "torchtitan-0.4")
    assert "hf_datasets" not in text and text.count("ConcatThenSplitPackingConfig(dataset=") == 3
    assert "--format torchtitan-0.4" in export(run(), "torchtitan", samples="packed")


def test_llama_factory_does_not_validate_on_repeated_rows(run):
    text = export(run(), "llama-factory")
    assert yaml.safe_load(text)["val_size"] == 0 and "list 3 name(s)" in text


def test_gpt_neox_gets_lines_that_fit_between_its_braces(run):
    lines = export(run(), "gpt-neox").splitlines()[2:-1]
    config = yaml.safe_load("\n".join(["{", '  "seq_length": 2048,', *lines, "}"]))
    assert config["train_data_weights"] == list(WEIGHTS.values())


def test_mosaic_gets_a_cache_of_its_own_for_each_remote(run):
    paths = {"web": "s3://bucket/web", "code": "dbfs:/code", "maths": "C:/maths"}
    streams = yaml.safe_load(export(run(), "mosaic", paths))["streams"]
    assert [one.get("remote") for one in streams.values()] == [paths["web"], paths["code"], None]
    assert len({one["local"] for one in streams.values()}) == 3


def passes_in_axolotl(text):
    passes = Counter()
    for dataset in yaml.safe_load(text)["datasets"]:
        assert 0 < dataset["weight"] <= 1
        passes[dataset["path"]] += dataset["weight"]
    return passes


@pytest.mark.parametrize(
    ("sizes", "budget", "passes"),
    [
        ([5000, 6000, 1000], None, [0.9, 0.45, 1.8]),  # as many rows as there are: 90
        ([50000, 60000, 100], None, [0.02, 0.01, 4]),  # or until one is repeated too often
        ([5000, 6000, 1000], 10_000, [1, 0.5, 2]),
    ],
)
def test_axolotl_gets_the_passes_that_give_the_weights(sizes, budget, passes, run):
    folder = run(group_sizes=dict(zip(WEIGHTS, sizes, strict=True)))
    with pytest.warns(MixmixWarning, match="No JSON or Parquet file was read for web, code"):
        text = export(folder, "axolotl", token_budget=budget)
    assert list(passes_in_axolotl(text).values()) == pytest.approx(passes)
    assert ("dataset_exact_deduplication: false" in text) == (max(passes) > 1)


def test_axolotl_gets_the_sizes_and_forms_of_the_files_themselves(run, tmp_path):
    web, code, maths = (tmp_path / name for name in ("web.jsonl", "code.json", "maths.parquet"))
    web.write_text('{"content": "a"}\n\n' * 50)
    code.write_text(json.dumps([{"conversations": [{"from": "gpt", "value": "a"}]}] * 40, indent=1))
    pd.DataFrame([{"instruction": "a", "output": "b"}] * 10).to_parquet(maths)
    paths = {path.stem: str(path) for path in (web, code, maths)}
    text = export(run(group_sizes=dict.fromkeys(WEIGHTS, 7)), "axolotl", paths)
    assert list(passes_in_axolotl(text).values()) == pytest.approx([1, 0.25, 4])
    plain, chat, alpaca, *_ = yaml.safe_load(text)["datasets"]
    assert (plain["type"], plain["field"], alpaca["type"]) == ("completion", "content", "alpaca")
    assert chat["message_property_mappings"] == {"role": "from", "content": "value"}
    with pytest.raises(InputError, match="would have to list 'web' 1,000 times"):
        export(run(group_sizes=dict.fromkeys(WEIGHTS, 10**7)), "axolotl", paths, token_budget=1e7)
    web.write_text('{"text": "a"}\n{"te')
    with pytest.raises(InputError, match=r"web\.jsonl, line 2"):
        export(run(), "axolotl", paths)


def test_axolotl_gets_the_files_that_the_run_read(run, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rows = {"corpus/a/1.jsonl": 300, "corpus/a/2.jsonl": 100, "corpus/b/all.jsonl": 400}
    for name, count in rows.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        records = ({"instruction": f"{name} {n}", "output": "yes"} for n in range(count))
        (tmp_path / name).write_text("\n".join(map(json.dumps, records)))
    files = _record_files(prepare(CorpusConfig(path="corpus"), tmp_path / "cache"))
    folder = run({"a": 0.25, "b": 0.75}, {"a": 9, "b": 9}, files=files)
    text = export(folder, "axolotl")
    paths = [str(tmp_path / name) for name in rows]
    assert passes_in_axolotl(text) == dict(zip(paths, [0.5, 0.5, 1.5], strict=True))
    assert {dataset["type"] for dataset in yaml.safe_load(text)["datasets"]} == {"alpaca"}
    assert list(passes_in_axolotl(export(folder, "axolotl", {"a": paths[1]}))) == paths[1:]


def test_the_command_maps_paths_and_imports_no_torch(run):
    folder = run({"lang=en": 0.5, "code": 0.5})
    script = "import sys, mixmix.cli; mixmix.cli.main(); assert 'torch' not in sys.modules"
    paths = ["--path", "lang=en=/en", "--path", "/d/{domain}_text"]
    command = [sys.executable, "-c", script, "export", folder, "--format", "megatron", *paths]
    assert subprocess.check_output(command, text=True) == "--data-path 0.5 /en 0.5 /d/code_text\n"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--format megatorn", "Did you mean 'megatron'"),
        ("--format doremi --path wbe=/a", "Did you mean 'web'"),
        ("--format doremi --path /a", "write DOMAIN=PATH"),
        ("--format doremi --path web=", "is empty"),
        ("--format doremi --path web=/a --path web=/b", "two paths"),
        ("--format doremi --path web=/a --path code=/a", "both have the path"),
        ("--format doremi --samples documents", "packs the documents itself"),
        ("--format axolotl --samples packed", "depend on each dataset's size"),
        ("--format hf", 'no "mean_document_tokens" for'),
    ],
)
def test_bad_requests_exit_with_2(arguments, message, run, capsys):
    assert main(["export", str(run(lengths=None)), *arguments.split()]) == 2
    assert message in capsys.readouterr().err


def interleaved_token_shares(corpus, weights, run, tmp_path, draws=200_000):
    """Run the hf export on the real library. A token is a byte, and a document has an end token."""
    store = prepare(CorpusConfig(path=corpus), tmp_path / "cache")
    lengths = {name: domain.mean_document_tokens for name, domain in store.domains.items()}
    sources = {}
    for n, name in enumerate(weights):
        lines = (corpus / f"{name}.jsonl").read_bytes().splitlines()
        tokens = [len(json.loads(line)["text"].encode()) + 1 for line in lines]
        repeats = draws // 20 // len(tokens) + 1
        columns = {"tokens": tokens * repeats, "domain": [n] * len(tokens) * repeats}
        sources[name] = datasets.Dataset.from_dict(columns)
    scope = {"sources": sources}
    exec(export(run(weights, lengths), "hf"), scope)
    drawn = scope["dataset"].with_format("arrow")[:draws]
    counts = np.bincount(drawn["domain"].to_numpy(), drawn["tokens"].to_numpy())
    return counts / counts.sum()


def test_interleave_datasets_gives_the_token_shares(run, tmp_path):
    random = np.random.default_rng(0)
    (tmp_path / "corpus").mkdir()
    for name, mean in LENGTHS.items():
        texts = (f"{n}" + "x" * length for n, length in enumerate(random.poisson(mean, 200)))
        lines = "\n".join(json.dumps({"text": text}) for text in texts)
        (tmp_path / "corpus" / f"{name}.jsonl").write_text(lines)
    shares = interleaved_token_shares(tmp_path / "corpus", WEIGHTS, run, tmp_path)
    assert shares == pytest.approx(list(WEIGHTS.values()), rel=0.02)


@pytest.mark.slow
def test_interleave_datasets_gives_the_token_shares_on_real_domains(real_data, run, tmp_path):
    names = sorted(path.stem for path in (real_data / "text").glob("*.jsonl"))
    asked = np.arange(3, len(names) + 3) / np.arange(3, len(names) + 3).sum()
    weights = dict(zip(names, asked, strict=True))
    shares = interleaved_token_shares(real_data / "text", weights, run, tmp_path, draws=10**6)
    assert shares == pytest.approx(asked, rel=0.02)


def test_the_hf_export_loads_the_files_it_is_given(run, tmp_path, monkeypatch):
    monkeypatch.setattr(datasets.config, "HF_HUB_OFFLINE", True)
    monkeypatch.setattr(datasets.config, "HF_DATASETS_CACHE", tmp_path / "hf")
    (tmp_path / "maths").mkdir()
    (tmp_path / "maths" / "part.jsonl").write_text('{"text": "maths", "id": 1}')
    (tmp_path / "web.jsonl").write_text('{"text": "web", "id": "one"}')
    (tmp_path / "code.txt").write_text("two\nlines")
    paths = {"web": "web.jsonl", "code": "code.txt", "maths": "maths"}
    scope = {}
    exec(export(run(), "hf", {name: str(tmp_path / path) for name, path in paths.items()}), scope)
    assert {row["text"] for row in scope["dataset"]} == {"web", "two\nlines", "maths"}
