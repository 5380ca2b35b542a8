import numpy as np
import pandas as pd
import pytest

from made_up_runs import DOMAINS, make_runs
from mixmix import InputError, MixmixWarning
from mixmix.logs.values import by_name, named_numbers, read_olmix
from mixmix.readers.tables.options import ReadFlags

WEIGHTS, LOSSES = make_runs(8)
WEIGHTS, LOSSES = WEIGHTS.round(3), LOSSES.round(4)
RUNS = [f"r{number}" for number in range(8)]
ONE = pd.concat([WEIGHTS, LOSSES], axis=1)


def assert_is_the_clean_table(runs):
    assert (sorted(runs.weights), sorted(runs.losses)) == (DOMAINS, list(LOSSES))
    order = runs.losses.books_loss.argsort().to_numpy()[LOSSES.books_loss.rank().astype(int) - 1]
    assert runs.weights[DOMAINS].to_numpy()[order] == pytest.approx(WEIGHTS.to_numpy(), abs=2e-3)
    assert runs.losses[list(LOSSES)].to_numpy()[order] == pytest.approx(LOSSES.to_numpy())


TABLES = {
    "plain": ONE,
    "shuffled columns": ONE.iloc[:, [4, 0, 5, 2, 6, 1, 7, 3]],
    "percentages": ONE.assign(**(100 * WEIGHTS)),
    "percent signs": ONE.assign(**WEIGHTS.map("{:.1%}".format)),
    "bookkeeping": ONE.assign(run=RUNS, seed=range(8), lr=0.001, steps=500, notes="rerun 2"),
    "a logger's export": ONE.assign(
        **dict.fromkeys(["train/loss", "train/grad_norm", "acc_stderr,none"], LOSSES.web_loss),
        train_samples_per_second=range(90, 98),
    ),
    "with errors": ONE.assign(web_loss=LOSSES.web_loss.map("{} ± 0.002".format)),
    "planned": ONE.rename(columns={domain: f"weight:{domain}" for domain in DOMAINS}),
}


@pytest.mark.parametrize("table", TABLES.values(), ids=TABLES)
def test_one_table_is_split_into_weights_and_losses(read, table):
    assert_is_the_clean_table(read(table))


@pytest.mark.parametrize(
    "save",
    [
        lambda table, path: table.to_csv(path, sep=";", decimal=",", encoding="utf-16"),
        lambda table, path: table.to_parquet(path),
        lambda table, path: table.to_excel(path),
    ],
)
def test_two_tables_are_joined_by_name_whatever_their_order(read, save):
    shuffled = LOSSES.assign(run=RUNS)[::-1].reset_index(drop=True)
    assert_is_the_clean_table(read(WEIGHTS.assign(run=RUNS), shuffled, save=save))


def test_metrics_that_cannot_be_read_are_never_dropped_in_silence(read):
    with pytest.warns(MixmixWarning, match="'web_loss' was left out because .* is not a number"):
        read(ONE.assign(web_loss=LOSSES.web_loss.map("{} (best)".format)))


def test_what_has_no_partner_is_named_and_failures_are_missing(read):
    losses = LOSSES.assign(index=[*range(1, 8), 9]).astype({"web_loss": object})
    losses.loc[0, "web_loss"] = "diverged"
    with pytest.warns(MixmixWarning) as caught:
        runs = read(WEIGHTS.assign(index=np.arange(8.0)), losses)
    messages = [str(warning.message) for warning in caught]
    assert messages == [
        "These runs were left out because they have no mixture: 9.",
        "These runs were left out because they have no metrics: 0.",
    ]
    assert runs.losses.isna().sum().sum() == 1 == runs.losses.loc["1"].isna().sum()


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ([WEIGHTS], "has no metrics"),
        ([ONE.drop(columns="web")], "no columns sum to 1"),
        ([ONE.join(WEIGHTS.add_prefix("seen_"))], "two sets of columns"),
        ([ONE.assign(params=["small"] * 7 + ["large"])], "'params' should give each run's"),
        ([ONE.assign(web_loss=[*LOSSES.web_loss[1:], "2.x"])], "line 9, column 'web_loss'"),
        ([ONE.assign(web=[2, *WEIGHTS.web[1:]])], "run on line 2 sum to"),
        ([WEIGHTS.assign(id=range(1, 9)), LOSSES.assign(id=range(8))], "from 1 and .* from 0"),
        ([WEIGHTS.assign(run=RUNS), LOSSES.assign(run=[*RUNS[1:], "r8"])], "neighbour's.*--id"),
        ([WEIGHTS, LOSSES], "share no column"),
        ([WEIGHTS.assign(run=["r1", *RUNS[1:]]), LOSSES.assign(run=RUNS)], "two mixtures for"),
        ([WEIGHTS.assign(a=RUNS, b=RUNS), LOSSES.assign(a=RUNS, b=RUNS[::-1])], "differently"),
    ],
)
def test_what_is_ambiguous_is_refused_by_name(read, tables, message):
    with pytest.raises(InputError, match=message):
        read(*tables)


def test_flags_settle_what_is_ambiguous(read):
    table = ONE.join(WEIGHTS.add_prefix("seen_")).assign(params=range(8))
    assert_is_the_clean_table(
        read(table, "--domains", "books,code,maths,web", "--ignore", "seen_*", "params")
    )


def test_a_metric_with_no_values_yet_is_no_domain(read):
    with pytest.warns(MixmixWarning, match="fewer than 3 runs: later_loss"):
        assert sorted(read(ONE.assign(later_loss=np.nan)).weights) == DOMAINS


def test_numbers_are_read_as_people_type_them(tmp_path):
    assert by_name(["c*=5%", "0.01"], DOMAINS[:2], "--floor") == {"books": 0.01, "code": 0.05}
    (tmp_path / "sizes.csv").write_text("domain,tokens\nweb,1.5T\ncode,300M\n")
    (tmp_path / "sizes.yaml").write_text("web: 1_500_000_000_000\ncode: 3e8\n")
    (tmp_path / "sizes.tsv").write_text("tokens\tdomain\tnote\n1.5e12\tweb\told\n3e8\tcode\t\n")
    for words in (["web=1.5T,code=3e8"], *([str(path)] for path in tmp_path.glob("sizes.*"))):
        assert named_numbers(words, "--tokens", ReadFlags()) == {"web": 1.5e12, "code": 3e8}
    with pytest.raises(InputError, match="'lots' is not a number"):
        by_name(["web=lots"], DOMAINS, "--cap")


@pytest.mark.parametrize(
    ("mixtures", "metrics", "shape"),
    [
        ("regmix/train_mixture_1m", "regmix/train_pile_loss_1m", (512, 17, 13)),
        ("olmix/dclm_ratios", "olmix/dclm_metrics", (127, 24, 110)),
        ("olmix/full_recomputation_ratios", "olmix/full_recomputation_metrics", (512, 64, 110)),
    ],
)
def test_the_published_tables_are_read_as_they_are(read, real_data, mixtures, metrics, shape):
    paths = [real_data / "runs" / f"{name}.csv" for name in (mixtures, metrics)]
    runs = read(*paths)
    assert (*runs.weights.shape, runs.losses.shape[1]) == shape
    assert runs.higher_is_better == []
    olmix = read_olmix(real_data / "runs/olmix/dclm_priors.json")
    assert (len(olmix.tokens), olmix.budget, olmix.max_passes, olmix.pull) == (24, 1e12, 4, 0.05)


@pytest.mark.parametrize(
    ("content", "fix"),
    [
        (b"domain;tokens\nweb;1,234\ncode;950\n", "separator. Set --decimal to the decimal mark"),
        ("domain,tokens\nМосква,1\n".encode("cp1251"), "its encoding in --encoding, such as"),
        (
            b"domain,tokens\na,1\nb,2\nc,{x}\n",
            "is not a number. Fix the cell, or leave its column out with --ignore",
        ),
    ],
)
def test_errors_name_flags_and_leave_the_name_of_the_file_alone(tmp_path, content, fix):
    (path := tmp_path / "my data.decimal {0}.csv").write_bytes(content)
    with pytest.raises(InputError, match=fix) as raised:
        named_numbers([str(path)], "--tokens", ReadFlags())
    assert str(raised.value).startswith(f"{path}, line ")


def test_warnings_name_flags_too(read):
    def two_sheets(table, path):
        with pd.ExcelWriter(path) as book:
            table.to_excel(book, sheet_name="runs", index=False)
            table[:2].to_excel(book, sheet_name="old", index=False)

    with pytest.warns(MixmixWarning, match="The sheet 'runs' is used.*set --sheet"):
        read(ONE, save=two_sheets)
    with pytest.warns(MixmixWarning, match="its encoding in --encoding"):
        read(ONE.assign(notes="café"), save=lambda t, path: t.to_csv(path, encoding="cp1252"))


@pytest.mark.parametrize(("prefix", "whole"), [("", 1), ("", 100), ("weight:", 1)])
def test_the_mixtures_of_two_phases_are_not_pooled(read, prefix, whole):
    phases = WEIGHTS.add_suffix("_main").join(make_runs(8, seed=1)[0].add_suffix("_decay"))
    table = (whole * phases).sort_index(axis=1).add_prefix(prefix).join(LOSSES)
    with pytest.raises(InputError, match=r"at least two mixtures.*--domains"):
        read(table, "--domains", "*_main", "*_decay")
    assert read(table, "--domains", "*_main", "--ignore", "*_decay").weights.shape == (8, 4)


@pytest.mark.parametrize("form", ["w_{}", "config.data.weights.{}", "mix/{}", "{} ratio"])
def test_a_word_for_weight_is_no_part_of_a_domains_name(read, form):
    weights = WEIGHTS.rename(columns=form.format).assign(run=RUNS)
    assert_is_the_clean_table(read(weights.join(LOSSES)))
    assert_is_the_clean_table(read(weights, weights.join(LOSSES)))


@pytest.mark.parametrize(
    "names",
    [
        ["wiki_a", "wiki_b", "wiki_c", "wiki_d"],
        ["mix_a", "w_b", "c", "d"],
        ["w_1", "w_2", "w_3", "w_4"],
    ],
)
def test_other_names_of_domains_stay_whole(read, names):
    assert set(read(WEIGHTS.set_axis(names, axis="columns").join(LOSSES)).weights) == set(names)
