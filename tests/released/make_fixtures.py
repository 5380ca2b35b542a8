"""Generate the newest release's fixtures with that release's code. Never regenerate them.

git worktree add ../released 453a150
PYTHONPATH=../released:tests OMP_NUM_THREADS=1 python tests/released/make_fixtures.py

For the next release, add its scenarios and change RELEASE. 0.1/ comes from commit 60f5e89, and 0.2/
from 5370375.
"""

import contextlib
import io
import json
import os
import pickle
import pkgutil
import re
import shutil
import signal
import tarfile
from importlib import import_module
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Literal, get_args, get_origin
from unittest.mock import patch

import numpy as np
import torch
from sklearn.ensemble import HistGradientBoostingClassifier

import fine_tuning
import mixmix
from helpers import write_corpus
from made_up_runs import make_ladder
from made_up_runs import make_runs as made_up_runs
from mixmix import CausalLM, MixingLaw, MixMaxCallback, MixMaxClassifier, MixMaxRegressor, cli, hf
from mixmix.config.describe import as_yaml
from mixmix.config.section import section_type
from mixmix.experiments.methods import built_in
from mixmix.experiments.run_config import TRACKS, load_config
from mixmix.export.formats import FORMATS
from mixmix.runs.log import RunLog
from released import scenarios, surface

RELEASE = "0.3"
ARCHIVES = Path(__file__).absolute().parent / RELEASE
SOURCE = Path(mixmix.__file__).absolute().parents[1]


def run(words, status=0):
    with contextlib.redirect_stdout(io.StringIO()) as output:
        assert cli.main(words.split()) == status, words
    return output.getvalue()


def interrupt(name, command, phase, step):
    """Interrupt a run, and move it aside with its cache, which lacks the untrained proxies."""
    log = RunLog.log

    def log_then_signal(self, where, at, metrics):
        log(self, where, at, metrics)
        if (where, at) == (phase, step):
            signal.raise_signal(signal.SIGINT)

    with patch.object(RunLog, "log", log_then_signal):
        run(f"train {scenarios.COMMANDS[RELEASE][command]}", status=130)
    (folder,) = Path("runs").iterdir()
    Path("interrupted").mkdir(exist_ok=True)
    folder.rename(f"interrupted/{name}")
    if Path("cache").exists():
        Path("cache").rename(f"interrupted/{name}.cache")


def write_inputs():
    write_corpus(Path("corpus"), {"digits": "0123", "letters": "abcdefgh", "marks": "!?"})
    Path("target.txt").write_text("!??!?!!?" * 12 + "0312" * 12 + "badge" * 6)
    Path("own.yaml").write_text(scenarios.OWN_CONFIG)
    scenarios.table().to_csv("table.csv", index=False)
    scenarios.table(20, seed=1).drop(columns="sold").to_csv("new.csv", index=False)
    fine_tuning.tokenizer().save_pretrained("tokenizer")
    Path("chats").mkdir()
    rng = np.random.default_rng(0)
    for name, (letters, length) in {"short": ("abc", 4), "long": ("defghij", 9)}.items():
        answers = (" ".join(rng.choice(list(letters), length)) for _ in range(60))
        turns = (
            [{"role": "user", "content": "q " * (1 + n % 3)}, {"role": "assistant", "content": a}]
            for n, a in enumerate(answers)
        )
        lines = (json.dumps({"messages": messages}) + "\n" for messages in turns)
        Path(f"chats/{name}.jsonl").write_text("".join(lines))


def write_texts(path, texts):
    Path(path).write_text("".join(json.dumps({"text": text}) + "\n" for text in texts))


def write_scarce_corpus():
    rng = np.random.default_rng(0)
    write_corpus(Path("scarce"), {"digits": "0123", "marks": "!?"})
    rare = ("".join(rng.choice(list("abcdefghijklmnop"), 15)) for _ in range(14))
    write_texts("scarce/rare.jsonl", rare)


def write_fine_tuning_inputs():
    fine_tuning.model(hidden_size=8, intermediate_size=8).save_pretrained("pretrained")
    fine_tuning.tokenizer().save_pretrained("pretrained")
    Path("sources").mkdir()
    rng = np.random.default_rng(0)
    files = {"sources/ab": "ab", "sources/cd": "cd", "sources/junk": "abcdefghij", "wanted": "cd"}
    for name, letters in files.items():
        write_texts(f"{name}.jsonl", map(" ".join, rng.choice(list(letters), (80, 15))))


def make_runs():
    write_inputs()
    write_scarce_corpus()
    write_fine_tuning_inputs()
    for name, where in scenarios.INTERRUPTED[RELEASE].items():
        interrupt(name, *where)
    folders = {}
    for name, command in scenarios.COMMANDS[RELEASE].items():
        folders[name] = re.search(r"Saved in (\S+)\. ", run(f"train {command}"))[1]
    run(f"predict {folders['tabular']} new.csv --out predicted.csv")
    exports = [f"{folders['text']} --format {name}" for name in FORMATS]
    exports.append(f"{folders['markov']} --format doremi")
    return {
        "folders": folders,
        "exports": {words: run(f"export {words}") for words in exports},
        "tokens": scenarios.tokens("plain"),
        "conversations": {name: scenarios.tokens(name) for name in ("chats", "chats as bytes")},
    }


def make_objects():
    return {
        "lightning": make_lightning(),
        "pickled": make_pickled_parts(),
        "module": make_module(),
        "loop": make_loop(),
        "estimators": make_estimators(),
        "public": make_public_objects(),
    }


def make_public_objects():
    objects = scenarios.public_objects()
    Path("public.pickle").write_bytes(pickle.dumps(objects))
    return list(objects)


def make_lightning():
    outcomes = {}
    for kind in scenarios.LIGHTNING[RELEASE]:
        scenarios.lightning_fit(kind, halfway=True)[0].save_checkpoint(f"{kind}.ckpt")
        outcomes[kind] = scenarios.lightning_fit(kind)[1]
    return outcomes


def make_pickled_parts():
    callback, data, _ = parts = scenarios.lightning_parts("callback")
    Path("unused.pickle").write_bytes(pickle.dumps(parts))
    scenarios.lightning_fit("callback", parts=parts, halfway=True)
    del callback.log, callback.log_dict  # these and `trainer` would pickle Lightning objects
    data.trainer = None
    Path("used.pickle").write_bytes(pickle.dumps(parts))
    return {
        "held": scenarios.outcome(callback, data, []),
        "second fit": scenarios.second_fit(parts),
    }


def make_module():
    """Save a model large enough to use the release's custom linear layers and fused loss."""
    torch.manual_seed(0)
    module = CausalLM.gptneo(2048, 8, hidden_size=128, num_layers=1, num_heads=2)
    cycle = 0.1 * torch.randn(251)  # repeating weights compress well in the archive
    for weight in module.parameters():
        weight.data = cycle[torch.arange(weight.numel()) % len(cycle)].view_as(weight)
    torch.save(module, "module.pt")
    return scenarios.losses_around_a_step(module)


def make_loop():
    torch.save(scenarios.own_loop(stop=42)[0], "loop.pt")
    return scenarios.own_loop()[1]


def make_estimators():
    rows, small = scenarios.table(), {"n_estimators": 4, "max_depth": 2, "random_state": 0}
    X, predictions = rows[["price", "colour"]], {}
    for name, model in {
        "classifier": MixMaxClassifier(**small),
        "ensemble": MixMaxClassifier(ensemble=True, **small),
        "paper": MixMaxClassifier(method="mixmax-paper", ensemble=True, **small),
        "own": MixMaxClassifier(HistGradientBoostingClassifier(max_iter=3), random_state=0),
        "regressor": MixMaxRegressor(callback=MixMaxCallback(floors=0.1), **small),
    }.items():
        model.fit(X, rows["sold"] if name != "regressor" else rows["price"] ** 2, rows["shop"])
        Path(f"{name}.pickle").write_bytes(pickle.dumps(model))
        predictions[name] = getattr(model, "predict_proba", model.predict)(X[:10]).tolist()
    return predictions


def make_trainers():
    fine_tuning.model(hidden_size=8, intermediate_size=8).save_pretrained("base")
    fine_tuning.tokenizer().save_pretrained("base")
    names = [*scenarios.TRAINERS, *scenarios.TRAINER_FEATURES]
    with patch.dict(os.environ, MIXMIX_CACHE="cache"):
        outcomes = {name: scenarios.fine_tune(name) for name in names}
    for name in outcomes:
        shutil.rmtree(f"{name}/checkpoint-8")
    return {"outcomes": outcomes, "export": run("export defaults --format hf")}


def make_laws():
    (weights, losses), (few, their_losses) = made_up_runs(12), made_up_runs(3, seed=1)
    weights.join(losses).to_csv("runs.csv", index=False)
    few.join(0.7 * their_losses).to_csv("large.csv", index=False)
    run(f"fit {scenarios.FIT}")
    laws = {
        "plain": MixingLaw().fit(weights, losses),
        "repeating": MixingLaw(tokens=[1e9, 2e9, 2e7, 9e9], run_tokens=1e8).fit(weights, losses),
    }
    laws["calibrated"] = laws["plain"].calibrate(few[:2], 0.8 * their_losses[:2])
    for name, law in laws.items():
        Path(f"{name}.pickle").write_bytes(pickle.dumps(law))
    return {
        "sizes": make_law_over_sizes(few),
        "plan": run("plan fit --runs 2"),
        "export": run("export fit --format megatron"),
        "laws": {n: scenarios.law_answers(law, few, 0.7 * their_losses) for n, law in laws.items()},
    }


def make_law_over_sizes(mixtures):
    weights, losses, rows = make_ladder([(8, 1e7, 1e9), (3, 3e7, 1e9), (3, 1e8, 4e9)], 2)
    law = MixingLaw().fit(weights, losses, **rows)
    Path("sizes.pickle").write_bytes(pickle.dumps(law))
    sizes = {"run": rows["runs"], "n_params": rows["parameters"], "tokens": rows["run_tokens"]}
    weights.join(losses).assign(**sizes).to_csv("ladder.csv", index=False)
    run(f"fit {scenarios.SIZES_FIT}")
    return {
        "law": scenarios.sized_law_answers(law, mixtures),
        "plan": run("plan sizes --runs 2"),
        "export": run("export sizes --format megatron"),
    }


def listed_in_the_reference():
    """Return the names that api.md lists, and the attributes that it lists for fitted objects."""
    names, attributes = [], {}
    for section in next(SOURCE.glob("docs/**/api.md")).read_text().split("\n### ")[1:]:
        name = section.split()[0]
        tables = dict(re.findall(r"^\| (\w+) \| \|\n((?:\|.*\n?)+)", section, re.MULTILINE))
        rows = {title: re.findall(r"^\| `(\w+)", text, re.M) for title, text in tables.items()}
        for title, text in re.findall(r"^(Member|Attribute)s:\n((?:\n[- ].*|\n)+)", section, re.M):
            heads = re.findall(r"^- (.*?)`: ", text, re.M)  # api.md has lists from 0.3 on
            rows[title.lower()] = [n for head in heads for n in re.findall(r"`(\w+)", head)]
        names += [name, *(f"{name}.{member}" for member in rows.get("member", []))]
        if "attribute" in rows:
            attributes[name] = rows["attribute"]
    return names, attributes


def imported_in_the_manual():
    files = [SOURCE / "README.md", *SOURCE.glob("docs/**/*.md"), *SOURCE.glob("examples/**/*.py")]
    for file in sorted(files):
        for module, names in re.findall(r"from (mixmix\S*) import ([\w, ]+)", file.read_text()):
            prefix = "" if module == "mixmix" else f"{module}."
            yield from (prefix + name.strip() for name in names.split(","))


def literals(annotation):
    if get_origin(annotation) is Literal:
        return list(get_args(annotation))
    return [value for part in get_args(annotation) for value in literals(part)]


def settings(schema, values, prefix=""):
    """Yield each config key with its allowed values, or with one valid value."""
    for name, field in schema.model_fields.items():
        value = values.get(name, field.default)
        if section := section_type(field):
            yield from settings(section, value or {}, f"{prefix}{name}.")
        else:
            yield (
                prefix + name,
                [str(one) for one in literals(field.annotation)] or [as_yaml(value)],
            )


def classes_by_module():
    """Yield each module with the classes that it defines, since a pickle may name any of them."""
    for module in pkgutil.walk_packages(mixmix.__path__, "mixmix."):
        if module.name != "mixmix.__main__":
            members = vars(import_module(module.name)).items()
            classes = {name: member for name, member in members if isinstance(member, type)}
            yield module.name, [n for n, c in classes.items() if c.__module__ == module.name]


def record():
    listed, attributes = listed_in_the_reference()
    exported = {"mixmix": mixmix.__all__, "mixmix.hf": hf.__all__}
    names = [*mixmix.__all__, *(f"mixmix.hf.{name}" for name in hf.__all__), *listed]
    names += ["StageCallback.on_stage_end", "MixMaxController.load_state_dict"]  # used in examples
    names += imported_in_the_manual()
    keys = {}
    for track in TRACKS:
        config = load_config(f"{track}.yaml")
        keys[track] = dict(settings(type(config), config.model_dump(mode="json")))
        keys[track]["methods"] = list(built_in(track))
    return {
        "exported": exported,
        "callables": {name: surface.parameters(surface.find(name)) for name in names},
        "attributes": attributes,
        "choices": surface.flags(),
        "settings": keys,
        "modules": dict(classes_by_module()),
        "formats": {"export": list(FORMATS)},
        "configs": {"shipped": sorted(path.name for path in SOURCE.glob("configs/*.yaml"))},
    }


def anonymous(member):
    member.uid, member.gid, member.uname, member.gname = 0, 0, "", ""
    return None if member.name.endswith("lock") else member


if __name__ == "__main__":
    assert mixmix.__version__ == f"{RELEASE}.0", f"This is {mixmix.__version__}, from {SOURCE}."
    shutil.rmtree(ARCHIVES, ignore_errors=True)
    ARCHIVES.mkdir()
    lines = (f"{json.dumps([kind, *row])}\n" for kind, of in record().items() for row in of.items())
    (ARCHIVES / "surface.jsonl").write_text("".join(lines))
    for make in (make_objects, make_trainers, make_laws, make_runs):
        with TemporaryDirectory() as scratch, contextlib.chdir(scratch):
            Path("expected.json").write_text(json.dumps(make()))
            name = make.__name__.removeprefix("make_")
            with tarfile.open(ARCHIVES / f"{name}.tar.xz", "w:xz") as archive:
                archive.add(".", filter=anonymous)
