"""Run the table of combinations, the shipped configs and a benchmark on GPUs: `make test-gpu`."""

import os
import re
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from importlib.metadata import version
from pathlib import Path
from tempfile import mkdtemp

import torch

ROOT = Path(__file__).resolve().parents[2]
SECONDS = 570
LIBRARIES = ("torch", "transformers", "accelerate", "trl", "peft", "lightning")
RESULT_ROW = r"(?m)(?<=_by_name)\[.*\] [A-Z]+|^\| (?:peak|a step).*"
BENCHMARK = ROOT / "scripts" / "benchmark.py"


def config_commands(gpus):
    """Write small inputs in the working folder, and return a short command for each config."""
    from experiments import test_lora
    from helpers import write_corpus

    test_lora.write_inputs()
    text = f"--data.path {write_corpus(Path('corpus'))} --trainer.max_steps 4 --max_held_out 64"
    small = "--context 64 --batch_size 8 --model.num_layers 2 --model.hidden_size 64"
    small += " --proxy.model.num_layers 1 --proxy.model.hidden_size 64 --proxy.steps 4"
    small += f" --trainer.accumulate_grad_batches 2 --trainer.devices {gpus}"
    tuning = "--data.path sources --model.checkpoint base --context 32 --trainer.max_steps 8"
    tuning += " --mixmax.target targets/ab.jsonl --mixmax.keep true --model.lora.rank 4"
    flags = {
        "markov.yaml": "--trainer.max_steps 3 --data.max_length 4 --trainer.accelerator gpu",
        "text.yaml": f"{text} --mixmax.stages 2 --trainer.accelerator gpu",
        "finetune.yaml": f"{tuning} --trainer.accelerator gpu",
        "multi_gpu.yaml": f"{text} {small}",
        "tabular.yaml": "--model.n_estimators 5",
    }
    return {
        name: ["train", "--config", name, "--out", f"runs/{name}", *words.split()]
        for name, words in flags.items()
    }


def run(name, words, deadline):
    """Run Python with `words`, and print its outcome with any rows of results that it printed."""
    started, log = time.monotonic(), Path(f"{name}.log").resolve()
    with log.open("w") as file:
        job = subprocess.Popen(
            [sys.executable, *words], stdout=file, stderr=file, start_new_session=True
        )
        try:
            outcome = "FAILED" if job.wait(max(deadline - started, 0)) else "passed"
        except subprocess.TimeoutExpired:
            os.killpg(job.pid, signal.SIGKILL)
            outcome = "OUT OF TIME"
    where = "" if outcome == "passed" else f", see {log}"
    summary = f"- {name}: {outcome} in {time.monotonic() - started:.0f} s{where}"
    rows = re.findall(RESULT_ROW, log.read_text(errors="replace"))
    print("\n  - ".join([summary, *rows]), flush=True)
    return outcome == "passed"


def main():
    deadline = time.monotonic() + SECONDS
    if not (gpus := torch.cuda.device_count()):
        print(
            "No GPU was found, so nothing was run. `make test-cluster` runs the table on the CPU."
        )
        return 0
    os.chdir(mkdtemp(prefix="mixmix-gpu-"))
    os.environ.update(MIXMIX_TEST_GPUS="1", HF_HUB_OFFLINE="1", MIXMIX_CACHE=str(Path.cwd()))
    jobs = {name: ["-m", "mixmix", *words] for name, words in config_commands(gpus).items()}
    jobs["memory"] = [BENCHMARK, "long_rows"]
    jobs["table"] = ["-m", "pytest", "-v", "--tb=line", ROOT / "tests/cluster/test_combinations.py"]
    print(f"{gpus} × {torch.cuda.get_device_name()}, CUDA {torch.version.cuda}")
    print(", ".join(f"{name} {version(name)}" for name in LIBRARIES))
    with ThreadPoolExecutor(max(os.cpu_count() // 2, 1)) as pool:
        outcomes = list(pool.map(lambda name: run(name, jobs[name], deadline), jobs))
    outcomes.append(run("speed", [BENCHMARK, "gpu"], deadline))  # timings need the GPU alone
    return 0 if all(outcomes) else 1


if __name__ == "__main__":
    sys.exit(main())
