"""Load each export with its trainer's own data loader, and check the realised token shares.

    python scripts/check_exports.py [FORMAT ...] [--environment FOLDER]

The trainers' dependencies conflict with mixmix's, so the first run builds a separate virtual
environment for them. This script writes each export, and export_checks/readers.py loads it in that
environment. axolotl and ms-swift are installed in a subfolder of it, and run with mixmix's Python.
"""

from __future__ import annotations

import argparse
import json
import os
import subprocess
import sys
import tempfile
import venv
from pathlib import Path

from export_checks.domains import DOCUMENT_TOKENS, TOKEN, WEIGHTS, write_examples
from mixmix.export import export
from mixmix.files import default_cache, write_json

CHECKS = Path(__file__).parent / "export_checks"
TOLERANCE = 0.015
"""The largest error allowed in a share. Random loaders have a standard error of about 0.004."""
SETTINGS: dict[str, dict] = {
    "megatron": {},
    "megatron-bridge": {},
    "levanter": {"paths": {}},
    "olmo-core": {"token_budget": 2e6},
    "mosaic": {},
    "litdata": {},
    "torchtitan": {"samples": "packed"},
    "llama-factory": {"paths": {}},
    "axolotl": {},
    "ms-swift": {},
    "build": {},  # no export: axolotl reads the dataset that `mixmix build` writes
}
FINE_TUNERS = ("axolotl", "ms-swift", "build")


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("formats", nargs="*", metavar="FORMAT", default=list(SETTINGS))
    parser.add_argument("--environment", type=Path, default=default_cache() / "trainers")
    arguments = parser.parse_args()
    if unknown := set(arguments.formats) - set(SETTINGS):
        parser.error(f"no reader for {', '.join(unknown)}. Choose from {', '.join(SETTINGS)}.")
    print(f"{'asked for':<16}", *(f"{share:.3f}" for share in WEIGHTS.values()))
    passed = [check(format, arguments.environment.absolute()) for format in arguments.formats]
    return 0 if all(passed) else 1


def install_fine_tuners(folder: Path) -> Path:
    if not (folder / "installed").exists():
        install = [sys.executable, "-m", "pip", "install", "--quiet", "--no-compile", "--no-deps"]
        install.append("--ignore-requires-python")  # axolotl's data loader runs on 3.11 too
        subprocess.run([*install, "-t", folder, "-r", CHECKS / "fine_tuners.txt"], check=True)
        (folder / "installed").touch()
    return folder


def install_trainers(environment: Path) -> Path:
    """Build the trainers' environment if needed, and return the path of its Python.

    The trainers are installed with --no-deps, since most of their dependencies are for GPUs or
    cloud services.
    """
    python, finished = environment / "bin" / "python", environment / "installed"
    if not finished.exists():
        venv.create(environment, with_pip=True)
        install = [str(python), "-m", "pip", "install", "--quiet", "--no-compile"]
        subprocess.run([*install, "-r", CHECKS / "requirements.txt"], check=True)
        subprocess.run([*install, "--no-deps", "-r", CHECKS / "trainers.txt"], check=True)
        finished.touch()
    return python


def check(format: str, environment: Path) -> bool:
    python, variables = Path(sys.executable), dict(os.environ)
    if format in FINE_TUNERS:
        variables["PYTHONPATH"] = str(install_fine_tuners(environment / "fine-tuners"))
    else:
        python = install_trainers(environment)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        is_built = format == "build"
        (folder / "export").write_text(build(folder) if is_built else make_export(format, folder))
        reader = "axolotl" if is_built else format
        command = [str(python), "-m", "export_checks.readers", reader, name]
        process = subprocess.run(
            command, cwd=CHECKS.parent, env=variables, capture_output=True, text=True
        )
        if process.returncode:
            print(f"{format:<16} failed\n{process.stderr[-3000:]}")
            return False
        shares = json.loads((folder / "shares.json").read_text())
    passed = all(abs(shares[name] - weight) <= TOLERANCE for name, weight in WEIGHTS.items())
    print(f"{format:<16}", *(f"{shares[n]:.3f}" for n in WEIGHTS), "ok" if passed else "WRONG")
    return passed


def build(folder: Path) -> str:
    """Write the mixture with `mixmix build`, and return an axolotl config that reads it."""
    (corpus := folder / "corpus").mkdir()
    for name, lengths in DOCUMENT_TOKENS.items():
        rows = (json.dumps({"text": f"{TOKEN[name]} " * length}) for length in lengths)
        (corpus / f"{name}.jsonl").write_text("\n".join(rows))
    words = ["build", json.dumps(WEIGHTS), "--data.path", corpus, "--tokens", "500k"]
    words += ["--out", folder / "built"]
    subprocess.run([sys.executable, "-m", "mixmix", *map(str, words)], check=True)
    return json.dumps({"datasets": [{"path": str(folder / "built"), "type": "completion"}]})


def make_export(format: str, folder: Path) -> str:
    run = {
        "unit": "tokens",
        "weights": WEIGHTS,
        "mean_document_tokens": {name: tokens[0] for name, tokens in DOCUMENT_TOKENS.items()},
        "group_sizes": {name: sum(tokens) for name, tokens in DOCUMENT_TOKENS.items()},
    }
    write_json(folder / "weights.json", run)
    paths = {name: str(folder / name) for name in WEIGHTS}
    if format in FINE_TUNERS:
        paths = {name: str(write_examples(name, folder)) for name in WEIGHTS}
    settings: dict = {"paths": paths} | SETTINGS[format]
    return export(folder, format, **settings)


if __name__ == "__main__":
    sys.exit(main())
