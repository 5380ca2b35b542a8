"""Test the choice of metrics, their directions and their units."""

import numpy as np
import pandas as pd
import pytest

from made_up_runs import DOMAINS, make_log
from mixmix import InputError, MixmixWarning

LOG = make_log(24)
METRICS = [f"{domain}_loss" for domain in DOMAINS]
MIXTURES, LOSSES = LOG[["run", *DOMAINS]], LOG[METRICS]
HOURS = LOG[DOMAINS] @ [3.1, 4.2, 5.3, 2.4]
MIXED = (LOG[DOMAINS].to_numpy() * LOSSES).sum(axis=1)


@pytest.mark.parametrize(
    ("column", "values", "reason"),
    [
        ("cfg/data_seed", range(24), "a seed"),
        ("wall_time_s", HOURS, "bookkeeping"),
        ("metrics.train/CrossEntropyLoss", HOURS, "training data"),
        ("lm_loss", MIXED, "training data"),
        ("loss_scale", HOURS, "a setting"),
        ("router_z_loss", HOURS, "bookkeeping"),
        ("web_loss_std", HOURS, "an error bar"),
        ("web_loss_ci", HOURS / 500, "an error bar"),
        ("macro_loss", LOSSES.mean(axis=1).round(3), "an average"),
        ("config.alpha", HOURS, "config"),
        ("replicate", range(1, 25), "counts the runs"),
        ("nodes", [2, 4] * 12, "a setting"),
        ("passes_over_maths", 9 * LOG.maths, "restates a weight"),
    ],
)
def test_what_is_no_metric_is_left_out_with_its_reason(read, column, values, reason):
    runs = read(LOG.assign(**{column: values}), "--lower-is-better", "*")
    assert list(runs.losses) == METRICS
    assert reason in runs.left_out[column]
    assert column in read(LOG.assign(**{column: values}), "--lower-is-better", column).losses


@pytest.mark.parametrize(
    "name",
    ["val_loss_epoch", "loss/release_date", "eval/pretrain_loss", "train/web_bpb", "avg_loss"],
)
def test_a_loss_may_have_any_other_words_in_its_name(read, name):
    assert name in read(LOG.assign(**{name: LOG.web_loss + 1})).losses


@pytest.mark.parametrize(
    "values", [HOURS, 10 - LOG.web_loss, 1 / LOG.web_loss, (90 * HOURS).round()]
)
def test_an_unknown_column_among_metrics_is_asked_about(read, values):
    with pytest.raises(InputError, match=r"higher or lower better in foo\?.*--ignore"):
        read(LOG.assign(foo=values))
    assert read(LOG.assign(foo=values), "--higher-is-better", "foo").higher_is_better == ["foo"]


@pytest.mark.parametrize(
    ("name", "values"),
    [("loss_spikes", np.arange(24) % 7), ("loss_saved", 9 - LOG.web_loss), ("loss_io_time", HOURS)],
)
def test_a_name_that_only_mentions_a_loss_is_not_enough(read, name, values):
    with pytest.raises(InputError, match=f"higher or lower better in {name}"):
        read(LOG.assign(**{name: values}))


def test_training_losses_give_way_to_held_out_ones(read):
    table = MIXTURES.join(LOSSES.add_prefix("val/")).join((LOSSES - 0.1).add_prefix("train/"))
    assert list(read(table).losses) == [f"val/{name}" for name in METRICS]


def test_a_metric_that_decides_alone_is_named(read):
    with pytest.warns(MixmixWarning, match="'web_loss' supplies 9.% of the mean's variation"):
        read(LOG.assign(web_loss=2 + 8 * LOG.code))


def test_values_tell_losses_from_ratings_where_no_name_does(read):
    unnamed = LOSSES.set_axis(list("abcd"), axis="columns")
    assert read(MIXTURES.join(unnamed)).metrics["a"].direction == "lower (by its values)"
    with pytest.raises(InputError, match="better in a, b, c, d"):
        read(MIXTURES.join(10 - unnamed))
    by_domain = LOSSES.set_axis([f"on {domain}" for domain in DOMAINS], axis="columns")
    assert not read(MIXTURES.join(by_domain)).higher_is_better
    with pytest.raises(InputError, match=r"better in foo\?"):
        read(MIXTURES.join(by_domain).assign(foo=HOURS))


def test_scores_are_known_by_rising_with_size(read):
    scores = (1 / LOSSES).set_axis(["gsm8k", "ifeval", "drop", "popqa"], axis="columns")
    sizes = [("lm-0.5B", 1, 256), ("lm-7B", 1.5, 1024)]
    table = pd.concat(
        MIXTURES.join(gain * scores).assign(model=model, width=width, train_time=gain * HOURS)
        for model, gain, width in sizes
    )
    runs = read(table)
    assert sorted(scores) == runs.higher_is_better == list(runs.losses)
    assert runs.left_out["width"] == "set by the size and the length"
    with pytest.raises(InputError, match="higher or lower better"):
        read(MIXTURES.join(scores))


@pytest.mark.parametrize(
    ("column", "usual", "other"),
    [("optimizer", "adam", "muon"), ("lr", 0.001, 0.003), ("exit", 0, 9)],
)
def test_a_difference_that_moves_the_metrics_is_not_pooled_in_silence(read, column, usual, other):
    is_other = np.arange(24) % 3 == 0
    table = LOG.assign(**{column: np.where(is_other, other, usual)})
    assert len(read(table).weights) == 24
    table.loc[is_other, METRICS] *= 1.2
    with pytest.raises(InputError, match=f"differ in '{column}'.*--where {column}={other}"):
        read(table)
    assert list(read(table, "--where", f"{column}={usual}").weights.index) == list(
        LOG.run[~is_other]
    )
    assert len(read(table, "--ignore", column).weights) == 24


def test_accuracies_that_sum_to_one_are_no_weights_but_oddly_named_domains_are(read):
    scores = (LOSSES.div(LOSSES.sum(axis=1), axis=0)).rename(columns=lambda name: name + "_acc")
    assert list(read(MIXTURES.round(2).join(scores)).weights) == DOMAINS
    assert "real_time" in read(LOG.rename(columns={"web": "real_time"})).weights


def test_perplexities_and_percentages_are_converted(read):
    runs = read(
        MIXTURES.assign(
            c4_ppl=np.exp(LOG.web_loss), a_acc=1 / LOG.code_loss, b_acc=100 / LOG.maths_loss
        )
    )
    expected = {
        "a_acc": 1 / LOG.code_loss,
        "b_acc / 100": 1 / LOG.maths_loss,
        "log(c4_ppl)": LOG.web_loss,
    }
    assert runs.losses.to_dict("list") == {k: pytest.approx(list(v)) for k, v in expected.items()}


@pytest.mark.parametrize("unit", [1, 10, 1000])
def test_no_metric_gains_by_its_unit(read, unit):
    table = LOG.assign(elo=unit * (10 - LOG.web_loss))
    elo = read(table, "--higher-is-better", "elo").metrics["elo"]
    assert elo.weight * table.elo.std() == pytest.approx(LOSSES.var().mean() ** 0.5)
    assert elo.share == pytest.approx(1 / 5)


def test_the_worst_is_supplied_by_the_highest_and_needs_one_unit(read):
    runs = read(LOG.assign(web_loss=LOG.web_loss + 9), "--objective", "worst")
    assert [metric.share for metric in runs.metrics.values()] == [0, 0, 0, 1]
    with pytest.raises(InputError, match="different units"):
        read(LOG.assign(summed_loss=1000 * LOG.web_loss), "--objective", "worst")


@pytest.mark.parametrize("name", ["no", "index", "notes", "time"])
def test_a_domain_and_its_metric_may_be_named_like_something_else(read, name):
    domains = [*DOMAINS[:3], name]
    mixtures = MIXTURES.rename(columns={"web": name})
    losses = LOSSES.set_axis(domains, axis="columns")
    marked = mixtures.rename(columns={one: f"weight:{one}" for one in domains}).join(losses)
    long = marked.melt(list(marked)[:5], var_name="metric")
    for tables in (
        [marked],
        [marked.drop(columns="run")],
        [mixtures, losses.join(LOG.run)],
        [long],
    ):
        runs = read(*tables)
        assert runs.losses[name].tolist() == LOG.web_loss.tolist()
        assert runs.weights[name].to_numpy() == pytest.approx(LOG.web, abs=1e-3)


def test_other_fractions_that_are_taken_for_identifiers_are_named(read):
    with pytest.warns(MixmixWarning, match="'no' holds fractions, but is taken for an identifier"):
        read(LOG.assign(no=LOG.web_loss))
    names = [f"{number}.1" for number in range(24)]
    runs = read(MIXTURES.assign(run=names), LOSSES.assign(run=names), "--id", "run")
    assert list(runs.weights.index) == names
