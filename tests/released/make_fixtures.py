"""Make the archives in 0.1/. They are never made again with later code.

git worktree add ../released 60f5e89
PYTHONPATH=../released:tests OMP_NUM_THREADS=1 python tests/released/make_fixtures.py
"""

import contextlib
import io
import json
import pickle
import re
import shutil
import signal
import tarfile
from pathlib import Path
from tempfile import TemporaryDirectory
from unittest.mock import patch

from sklearn.ensemble import HistGradientBoostingClassifier

from mixmix import MixMaxCallback, MixMaxClassifier, MixMaxRegressor, cli
from mixmix.data.corpus import CorpusConfig, prepare
from mixmix.runs.config import load_config, setting_keys
from mixmix.runs.log import RunLog
from released import scenarios

ARCHIVES = Path(__file__).absolute().parent / "0.1"


def run(words, status=0):
    with contextlib.redirect_stdout(io.StringIO()) as output, contextlib.suppress(SystemExit):
        assert cli.main(words.split()) == status
    return output.getvalue()


def interrupt(name, command, phase, step):
    log = RunLog.log

    def log_then_signal(self, where, at, metrics):
        log(self, where, at, metrics)
        if (where, at) == (phase, step):
            signal.raise_signal(signal.SIGINT)

    with patch.object(RunLog, "log", log_then_signal):
        run(f"train {scenarios.COMMANDS[command]} --out interrupted/{name}", status=130)


def make_runs():
    from helpers import write_corpus

    write_corpus(Path("corpus"))
    scenarios.table().to_csv("table.csv", index=False)
    scenarios.table(20, seed=1).drop(columns="sold").to_csv("new.csv", index=False)
    folders = {}
    for name, command in scenarios.COMMANDS.items():
        folders[name] = re.search(r"Saved in (\S+)\. ", run(f"train {command}"))[1]
    for name, where in scenarios.INTERRUPTED.items():
        interrupt(name, *where)
    run(f"predict {folders['tabular']} new.csv --out predicted.csv")
    store = prepare(CorpusConfig(path="corpus"), Path("cache"))
    formats = {"text": ("megatron", "levanter", "doremi", "hf"), "markov": ("doremi",)}
    return {
        "folders": folders,
        "exports": {
            f"{folders[track]} --format {name}": run(f"export {folders[track]} --format {name}")
            for track, names in formats.items()
            for name in names
        },
        "tokens": {name: d.tokens("test").tolist() for name, d in store.domains.items()},
    }


def make_objects():
    outcomes = {}
    for kind in ("callback", "groupdro"):
        scenarios.lightning_fit(kind, 7)[0].save_checkpoint(f"{kind}.ckpt")
        outcomes[kind] = scenarios.lightning_fit(kind, 14)[1]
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
    return {"lightning": outcomes, "estimators": predictions}


def surface():
    commands = ("train", "solve", "export", "predict", "report")
    tracks = ("markov", "text", "tabular")
    return {
        "callables": {n: scenarios.parameters(f) for n, f in scenarios.public_callables().items()},
        "flags": {c: re.findall(r"^  (--\w+)", run(f"{c} --help"), re.MULTILINE) for c in commands},
        "keys": {track: list(setting_keys(type(load_config(track)))) for track in tracks},
    }


def anonymous(member):
    member.uid, member.gid, member.uname, member.gname = 0, 0, "", ""
    return None if member.name.endswith("lock") else member


if __name__ == "__main__":
    shutil.rmtree(ARCHIVES, ignore_errors=True)
    ARCHIVES.mkdir()
    for make in (make_runs, make_objects):
        with TemporaryDirectory() as scratch, contextlib.chdir(scratch):
            Path("expected.json").write_text(json.dumps(make()))
            name = make.__name__.removeprefix("make_")
            with tarfile.open(ARCHIVES / f"{name}.tar.xz", "w:xz") as archive:
                archive.add(".", filter=anonymous)
    lines = (
        f"{json.dumps([kind, *row])}\n" for kind, of in surface().items() for row in of.items()
    )
    (ARCHIVES / "surface.jsonl").write_text("".join(lines))
