"""Load each export with its trainer's own loader, and compare the shares of tokens that come out.

    python scripts/check_exports.py [FORMAT ...] [--environment FOLDER]

The trainers disagree with mixmix about versions, so they get an environment of their own, which the
first run builds. mixmix writes the exports here, and export_checks/readers.py reads them there.
axolotl and ms-swift run on mixmix's own libraries, from a folder in that environment.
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

from export_checks.domains import DOCUMENT_TOKENS, WEIGHTS, write_examples
from mixmix.export import export
from mixmix.files import default_cache, write_json

CHECKS = Path(__file__).parent / "export_checks"
TOLERANCE = 0.015
"""Of a share. The loaders that draw at random have a standard error of about 0.004 here."""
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
}
FINE_TUNERS = ("axolotl", "ms-swift")


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("formats", nargs="*", metavar="FORMAT", default=list(SETTINGS))
    parser.add_argument("--environment", type=Path, default=default_cache() / "trainers")
    arguments = parser.parse_args()
    if unknown := set(arguments.formats) - set(SETTINGS):
        parser.error(f"no reader for {', '.join(unknown)}. Choose from {', '.join(SETTINGS)}.")
    print(f"{'asked for':<16}", *(f"{share:.3f}" for share in WEIGHTS.values()))
    verdicts = [check(format, arguments.environment.absolute()) for format in arguments.formats]
    return 0 if all(verdicts) else 1


def fine_tuners_in(folder: Path) -> Path:
    if not (folder / "installed").exists():
        install = [sys.executable, "-m", "pip", "install", "--quiet", "--no-compile", "--no-deps"]
        subprocess.run([*install, "-t", folder, "-r", CHECKS / "fine_tuners.txt"], check=True)
        (folder / "installed").touch()
    return folder


def python_of(environment: Path) -> Path:
    """The trainers come without their dependencies, most of which serve GPUs and clouds."""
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
        variables["PYTHONPATH"] = str(fine_tuners_in(environment / "fine-tuners"))
    else:
        python = python_of(environment)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "export").write_text(exported(format, folder))
        command = [str(python), "-m", "export_checks.readers", format, name]
        done = subprocess.run(
            command, cwd=CHECKS.parent, env=variables, capture_output=True, text=True
        )
        if done.returncode:
            print(f"{format:<16} failed\n{done.stderr[-3000:]}")
            return False
        shares = json.loads((folder / "shares.json").read_text())
    is_right = all(abs(shares[name] - weight) <= TOLERANCE for name, weight in WEIGHTS.items())
    print(f"{format:<16}", *(f"{shares[n]:.3f}" for n in WEIGHTS), "ok" if is_right else "WRONG")
    return is_right


def exported(format: str, folder: Path) -> str:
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
