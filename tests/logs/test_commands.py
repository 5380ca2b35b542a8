import io
import json
import os
import shlex
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest

from made_up_runs import DOMAINS, grid, losses_at, make_ladder, make_log, true_losses
from mixmix.cli import main
from mixmix.runs.fit_file import Fit

ODD = "</script><b>score"
TOKENS = ["--tokens", "books=1B", "code=2B", "maths=20M", "web=9B"]


def train(path, scale=1):
    """Add to a plan's CSV the losses that training its rows would give."""
    plan = pd.read_csv(path)
    losses = scale * true_losses(plan[[f"weight:{domain}" for domain in DOMAINS]])
    plan = plan.join(pd.DataFrame(losses, columns=DOMAINS))
    plan.assign(**{ODD: -plan.code, "fixed": 2.0}).to_csv(path, index=False)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """Two batches of planned runs and a few larger ones, fitted with nearly every flag."""
    folder = tmp_path_factory.mktemp("fit")
    for seed, (name, runs, scale) in enumerate([("a", 8, 1), ("b", 4, 1), ("large", 3, 0.5)]):
        path = f"{folder}/{name}.csv"
        assert main(["plan", *DOMAINS, f"--runs={runs}", f"--seed={seed}", "--out", path]) == 0
        train(path, scale)
    words = f"fit {folder}/a.csv --add {folder}/b.csv --large {folder}/large.csv --out {folder}/fit"
    limits = "--run-tokens 100M --token-budget 1B --max-passes 5 --floor web=30%"
    assert main([*words.split(), *TOKENS, *limits.split(), "--higher-is-better", "*score"]) == 0
    return folder


def test_an_ignored_column_need_not_be_in_the_larger_runs(tmp_path):
    make_log(6).assign(owner="me").to_csv(tmp_path / "small.csv", index=False)
    make_log(3).to_csv(tmp_path / "large.csv", index=False)
    words = f"fit {tmp_path}/small.csv --large {tmp_path}/large.csv --out {tmp_path}/fit"
    assert main([*words.split(), "--ignore", "owner"]) == 0


def test_the_answer_is_the_true_one_and_export_reads_it(folder, capsys):
    stored = json.loads((folder / "fit/weights.json").read_text())
    allowed = grid()[(grid()[:, 2] <= 0.1) & (grid()[:, 3] >= 0.3)]
    best = allowed[(true_losses(allowed) @ [1, 2, 1, 1]).argmin()]
    assert [stored["weights"][domain] for domain in DOMAINS] == pytest.approx(best, abs=0.05)
    assert stored["weights"]["maths"] == pytest.approx(0.1)
    assert main(["export", f"{folder}/fit", "--format", "megatron", "--token-budget", "2B"]) == 0
    assert "0.05 maths" in capsys.readouterr().out


def test_the_next_plan_follows_the_fit(folder, capsys):
    assert main(["plan", f"{folder}/fit", "--runs", "3"]) == 0
    plan = pd.read_csv(io.StringIO(capsys.readouterr().out), index_col="run")
    assert list(plan.index) == ["run-013", "run-014", "run-015"]
    assert plan.sum(axis=1).to_numpy() == pytest.approx(1)
    answer = Fit.load(folder / "fit/fit.json").weights
    assert plan.iloc[0].to_numpy() == pytest.approx(list(answer.values()), abs=1e-4)


def test_the_suggested_fit_keeps_the_flags_of_the_plan_or_of_the_last_fit(folder, tmp_path, capsys):
    def suggested(*words):
        assert main(["plan", *words]) == 0
        return shlex.split(capsys.readouterr().out.splitlines()[-1])

    flags = ["--token-budget", "1B", *TOKENS, "--max-passes", "2", "--cap", "c*=0.3"]
    first = suggested(*DOMAINS, *flags, "--out", f"{tmp_path}/a.csv")
    assert first == ["mixmix", "fit", f"{tmp_path}/a.csv", *flags, "--out", f"{tmp_path}/fit"]
    later = suggested(f"{folder}/fit", "--runs=1", "--out", f"{tmp_path}/b.csv")
    assert later[:5] == ["mixmix", "fit", f"{folder}/a.csv", "--add", f"{folder}/b.csv"]
    assert {*TOKENS, "web=30%"} < {*later} and later[-2:] == ["--add", f"{tmp_path}/b.csv"]


def test_a_plan_for_a_budget_of_compute_gives_the_real_runs_answer(tmp_path, capsys):
    path, real = tmp_path / "runs.csv", ["--parameters", "1B", "--token-budget", "20B"]
    assert main(["plan", *DOMAINS, "--compute", "5%", *real, "--out", str(path)]) == 0
    plan = pd.read_csv(path)
    assert (6.0 * plan.params * plan.tokens).sum() <= 0.05 * 6 * 1e9 * 20e9
    rows = zip(plan.filter(like="weight:").to_numpy(), plan.params, plan.tokens, strict=True)
    plan[[f"{domain}_loss" for domain in DOMAINS]] = [losses_at(*row) for row in rows]
    plan.to_csv(path, index=False)
    assert main(["fit", str(path), *real, "--out", f"{tmp_path}/fit"]) == 0
    assert "run of 1B parameters and 20B tokens" in capsys.readouterr().out
    answer = list(Fit.load(tmp_path / "fit/fit.json").weights.values())
    assert losses_at(answer, 1e9, 20e9).mean() < 1.002 * losses_at(grid(), 1e9, 20e9).mean(1).min()


def test_steps_are_not_called_tokens_and_a_poor_fit_leads_to_more_runs(tmp_path, capsys):
    weights, losses, sizes = make_ladder([(8, 1e7, 1e9), (4, 4e7, 1e9)], checkpoints=2, noise=0.05)
    losses = losses.join(pd.DataFrame(np.random.default_rng(0).normal(2, 1e-3, (24, 28))))
    columns = {"run": sizes["runs"], "params": sizes["parameters"], "step": [500, 1000] * 12}
    weights.join(losses.add_suffix("_loss")).assign(**columns).to_csv(tmp_path / "log.csv")
    assert main(["fit", f"{tmp_path}/log.csv", "--parameters=1B", f"--out={tmp_path}/fit"]) == 0
    printed = capsys.readouterr()
    assert "from runs of at most 40M parameters." in printed.out
    assert "too poor to use" in printed.err and "mixmix plan" in printed.out
    fit = Fit.load(tmp_path / "fit/fit.json")
    assert not fit.model_copy(update={"gain": fit.gain._replace(low=1.0)}).is_sure


def test_a_metric_that_the_law_does_not_explain_is_named(tmp_path, capsys):
    log = make_log()
    log.assign(web_loss=np.roll(log.web_loss, 1)).to_csv(tmp_path / "log.csv")
    assert main(["fit", f"{tmp_path}/log.csv", f"--out={tmp_path}/fit"]) == 0
    assert "variation in these metrics: web_loss. " in capsys.readouterr().err
    assert "these metrics: web_loss. " in (tmp_path / "fit/report.html").read_text()


def test_flags_may_name_a_domain_as_its_column_does(tmp_path, capsys):
    make_log(8).rename(columns={one: f"weight_{one}" for one in DOMAINS}).to_csv(tmp_path / "log")
    sizes = [f"weight_{word}" for word in TOKENS[1:]]
    words = ["--cap=weight_web=0.05", "--tokens", *sizes, "--baseline", *sizes, "--prior", *sizes]
    assert main(["fit", f"{tmp_path}/log", *words, f"--out={tmp_path}/fit"]) == 0
    stored = json.loads((tmp_path / "fit/weights.json").read_text())
    assert stored["weights"]["web"] <= 0.05 + 1e-9 and stored["group_sizes"]["maths"] == 20e6
    assert main(["export", f"{tmp_path}/fit", "--format=megatron", "--path=weight_web=/pile"]) == 0
    assert " /pile" in capsys.readouterr().out


def test_the_report_is_rebuilt_alike_and_keeps_names_as_text(folder):
    page = (folder / "fit/report.html").read_text()
    assert ODD not in page
    assert "&lt;/script&gt;&lt;b&gt;score" in page
    assert "http" not in page.replace("http-equiv", "").split('<script id="data"')[0]
    (folder / "fit/report.html").unlink()
    assert main(["report", f"{folder}/fit"]) == 0
    assert (folder / "fit/report.html").read_text() == page


@pytest.mark.skipif(not shutil.which("chromium"), reason="needs a browser")
def test_the_sliders_show_what_the_law_predicts(folder, tmp_path):
    page = (folder / "fit/report.html").read_text().replace("Content-Security-Policy", "none")
    move = """<script>
    const slider = document.querySelector("[data-domain='2']");
    slider.value = 0.8; slider.dispatchEvent(new Event("input"));
    document.body.textContent = [...document.querySelectorAll("[data-metric] output")]
        .map((cell) => cell.textContent).join(" ").replaceAll("−", "-");
    </script></body>"""
    (tmp_path / "page.html").write_text(page.replace("</body>", move))
    flags = ["--headless", "--dump-dom", f"--user-data-dir={tmp_path}/profile", "--no-first-run"]
    flags += ["--disable-background-networking", "--disable-component-update", "--disable-sync"]
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        flags.append("--no-sandbox")  # it will not start as root otherwise
    dom = subprocess.check_output(["chromium", *flags, tmp_path / "page.html"], text=True)
    shown = [float(word) for word in dom.split("<body>")[1].split("<")[0].split()]
    fit = Fit.load(folder / "fit/fit.json")
    weights = np.array(list(fit.weights.values())) * 0.36 / 0.9
    weights[2] = 0.64
    assert shown == pytest.approx(fit.law.mean(weights[None])[0], abs=1e-4)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("plan a b --out {}/a.csv", "may hold your losses"),
        ("plan a", "Name 2 to 500 domains"),
        ("plan a b a", "Two groups are named 'a'"),
        ("plan {}/fit --floor 0.1", "Give --floor to `mixmix fit`"),
        ("fit {}/a.csv --out {}/b.csv", "is a file"),
        ("fit {}/a.csv --out {}/new", "higher or lower better in </script>"),
        ("fit {}/a.csv --out {}/new --metrics boks", "Did you mean 'books'"),
        ("fit {}/a.csv --out {}/new --metrics web --floor 0.3", "floors add up to 1.2"),
        ("fit {}/a.csv --out {}/new --metrics web --token-budget 1B", "each domain's tokens"),
    ],
)
def test_bad_commands_are_refused_before_any_fitting(folder, capsys, words, message):
    assert main(words.replace("{}", str(folder)).split()) == 2
    error = capsys.readouterr().err
    assert message in error
    assert "Fitting" not in error
    assert not (folder / "new").exists()
