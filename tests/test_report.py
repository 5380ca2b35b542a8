import re
from html.parser import HTMLParser

import numpy as np
import pytest
from scipy import stats

from mixmix.cli import main
from mixmix.errors import InputError
from mixmix.report import write_report
from mixmix.report.charts import line_chart, loss_matrix
from mixmix.report.noise import gain_interval, resample
from mixmix.runs.results import ExampleLosses, MethodResult, Optimum, Result

AWKWARD_NAMES = [
    "<script>alert(1)</script>",
    '"><img src=x onerror=alert(1)>',
    "{{ 7 * 7 }} &amp; </title></svg>",
    "日本語のウェブ",
    "ويكيبيديا العربية",
    "values",
    "common_crawl/" + "very_long_" * 20 + "2024",
]


class Page(HTMLParser):
    """Parse a page into its tags, and the text and table rows under each id."""

    def __init__(self, path):
        super().__init__()
        self.tags, self.attributes, self.texts, self.rows = set(), set(), {}, {}
        self.section, self.in_cell = None, False
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.attributes.update(dict(attributes))
        self.section = dict(attributes).get("id", self.section)
        if tag == "tr":
            self.rows.setdefault(self.section, []).append([])
        if tag in ("td", "th"):
            self.rows[self.section][-1].append("")
            self.in_cell = True

    def handle_endtag(self, tag):
        self.in_cell &= tag not in ("td", "th")

    def handle_data(self, data):
        self.texts[self.section] = self.texts.get(self.section, "") + data
        if self.in_cell:
            self.rows[self.section][-1][-1] += data.strip("\n")

    def text(self, section):
        return re.sub(r"\s+", " ", self.texts[section]).strip()


def make_run(folder, groups=("code", "prose"), offsets=None, noise=0.01, **settings):
    """Write a finished run in which each method's losses are shifted by its offset."""
    random = np.random.default_rng(0)
    count = len(groups)
    group = np.repeat(np.arange(count), 64)
    difficulty = np.linspace(2, 1, count)[group] + random.normal(0, 0.2, len(group))

    def by_group(values):
        return dict(zip(groups, map(float, values), strict=True))

    methods = {}
    for name, offset in (offsets or {"mixmax": 0, "balanced": 0.1, "natural": 0.3}).items():
        jitter = random.normal(0, noise, (count, 64))
        loss = difficulty + offset + (jitter - jitter.mean(axis=1, keepdims=True)).ravel()
        losses = ExampleLosses(loss, np.ones(len(group)), group)
        losses.save(folder / "methods" / f"{name}.npz")
        weights = 1 / np.arange(1, 2 * count, 2)
        weights /= weights.sum()
        methods[name] = MethodResult(
            weights={} if name == "oracle" else by_group(weights),
            test_loss=losses.by_group(groups),
            passes=by_group(4 * weights),
            shares=by_group(weights),
            curve=[(10**5 * step, 2 + offset + 1 / step) for step in range(1, 11)],
            seconds=12.0,
        )
        if name == "mixmax":
            steps = np.linspace(1 / count, weights, 20)
            methods[name].history = [by_group(step) for step in steps]
            table = 3 + random.random((count, count)) - 2 * np.eye(count)
            methods[name].proxy_loss = dict(zip(groups, map(by_group, table), strict=True))
    result = Result(
        **{"track": "text", "unit": "tokens", "loss_unit": "nats per token", **settings},
        group_sizes={name: 1000 + 3000 * place for place, name in enumerate(groups)},
        methods=methods,
    )
    result.save(folder / "result.json")
    return result


def test_it_leads_with_weights_gain_and_noise(tmp_path):
    result = make_run(tmp_path)
    ours, theirs = (result.methods[name].worst_loss for name in ("mixmax", "balanced"))
    assert (
        Page(write_report(tmp_path))
        .text("answer")
        .startswith(
            "mixmax puts 75.0% of the tokens on code and 25.0% on prose. mixmax's worst-group test "
            f"loss is {ours:.4f} nats per token, {0.1 / theirs:.1%} below the best baseline's "
            f"(balanced, {theirs:.4f}), a gain that is larger than the test noise."
        )
    )


@pytest.mark.parametrize(
    ("offsets", "noise", "expected"),
    [
        ({"mixmax": 0, "balanced": 0.01}, 0.5, "a gain that is within the test noise"),
        ({"mixmax": 0.2, "balanced": 0}, 0.01, "above .* shortfall that is larger than the"),
        ({"mixmax": 0, "balanced": 0}, 0, "the same as the best baseline"),
        ({"mixmax": 0}, 0, "no baseline was run"),
        ({"mixmax": 0, "mixmax-paper": -1, "oracle": -1, "doremi": 1}, 0, r"below .*\(doremi"),
        ({"groupdro": 0, "balanced": 0.1}, 0, r"^groupdro puts .* below .*\(balanced"),
        ({"oracle": 0}, 0, "this run has no weights. oracle's worst"),
    ],
)
def test_the_sentence_claims_only_what_was_measured(tmp_path, offsets, noise, expected):
    make_run(tmp_path, offsets=offsets, noise=noise)
    assert re.search(expected, Page(write_report(tmp_path)).text("answer"))


def test_result_json_alone_is_enough(tmp_path):
    make_run(tmp_path)
    (tmp_path / "methods" / "balanced.npz").unlink()
    assert "noise could not be measured" in Page(write_report(tmp_path)).text("answer")


def test_the_tables_hold_the_runs_figures(tmp_path):
    result = make_run(tmp_path)
    page = Page(write_report(tmp_path))
    assert page.rows["weights"][1:3] == [
        ["code", "", "75.0%", "20.0%", "3.75×"],
        ["prose", "", "25.0%", "80.0%", "0.31×"],
    ]
    losses = [f"{method.test_loss['prose']:.4f}" for method in result.methods.values()]
    assert page.rows["losses"][2] == ["prose", *losses]
    assert page.rows["passes"][1] == ["code", "3.00", "3.00", "3.00"]
    of_code = result.methods["mixmax"].proxy_loss["code"]
    assert page.rows["proxies"][1] == ["1 code", *(f"{loss:.3f}" for loss in of_code.values())]
    assert {"stages", "curves"} <= set(page.texts)


def test_markov_and_tabular_figures_and_warnings_appear(tmp_path):
    optimum = Optimum(weights={"code": 0.7, "prose": 0.3}, exact_loss={"code": 1.5, "prose": 1.25})
    result = make_run(tmp_path, optimum=optimum, warnings=["Of the run."], objective="excess")
    mixmax = result.methods["mixmax"]
    mixmax.exact_loss = {"code": 1.75, "prose": 1.0}
    mixmax.test_accuracy = {"code": 0.625, "prose": 0.9}
    mixmax.proposed_weights = {"code": 1.0, "prose": 0.0}
    mixmax.warnings = result.methods["natural"].warnings = ["Of <two> methods."]
    result.save(tmp_path / "result.json")
    page = Page(write_report(tmp_path))
    assert page.rows["methods"][1][3:5] == ["62.5%", "1.7500"]
    assert "1.5000" in page.rows["methods"][-1]
    assert page.rows["weights"][-2][-2:] == ["100.0%", "70.0%"]
    assert page.text("warnings") == "Warnings Of the run. mixmax, natural: Of <two> methods."
    assert "excess loss" in page.text("answer")


def test_one_group(tmp_path):
    make_run(tmp_path, groups=["all"])
    assert "all the weight goes to all. mixmax's" in Page(write_report(tmp_path)).text("answer")


def test_a_hundred_awkward_names_stay_text_in_one_offline_file(tmp_path):
    groups = [*AWKWARD_NAMES, *(f"source {number}" for number in range(93))]
    weights = make_run(tmp_path, groups).methods["mixmax"].weights
    page = Page(write_report(tmp_path))
    assert not page.tags & {"script", "img", "link", "iframe"}
    assert not page.attributes & {"src", "href", "onerror"}
    assert [row[0] for row in page.rows["weights"][1:101]] == groups
    assert [len(row) for row in page.rows["proxies"]] == [101] * 101
    rest = sum(list(weights.values())[3:])
    assert f"{AWKWARD_NAMES[2]} and {rest:.1%} on the other 97 groups." in page.text("answer")


def test_the_command_rebuilds_the_same_page(tmp_path):
    make_run(tmp_path)
    path = write_report(tmp_path)
    first = path.read_bytes()
    path.unlink()
    assert main(["report", str(tmp_path)]) == 0
    assert path.read_bytes() == first


def test_a_folder_that_is_no_run_is_refused(tmp_path):
    with pytest.raises(InputError, match=r"no result\.json"):
        write_report(tmp_path)


def paired(difference, group=None):
    shared = np.random.default_rng(1).normal(5, 1, len(difference))
    group = np.zeros(len(difference), int) if group is None else group
    ones = np.ones(len(difference))
    return ExampleLosses(shared, ones, group), ExampleLosses(shared + difference, ones, group)


@pytest.mark.parametrize("examples", [150, 100_000])
def test_with_one_group_the_interval_is_the_paired_t_interval(examples):
    difference = np.random.default_rng(0).normal(0.01, 0.1, examples)
    low, high = stats.ttest_1samp(difference, 0).confidence_interval()
    found = gain_interval(resample(*paired(difference), in_runs=False), np.max)
    assert found == pytest.approx((low, high), abs=0.08 * (high - low))


def test_windows_of_one_document_do_not_count_as_independent():
    by_document = np.random.default_rng(0).normal(0, 0.1, 32)
    low, high = stats.ttest_1samp(by_document, 0).confidence_interval()
    found = gain_interval(resample(*paired(np.repeat(by_document, 50)), in_runs=True), np.max)
    assert found == pytest.approx((low, high), abs=0.08 * (high - low))


def test_only_the_worst_group_counts():
    group = np.tile([0, 1], 200)
    ours, theirs = paired(np.where(group, 0.25, -1.0), group)
    ours.loss[group == 1] += 10
    theirs.loss[group == 1] += 10
    assert gain_interval(resample(ours, theirs, in_runs=False), np.max) == pytest.approx(
        (0.25, 0.25)
    )


def test_chart_points_lie_where_the_ticks_say():
    chart = line_chart({"a": [(1, 0.0), (2, 0.25), (3, 0.5)]}, from_zero=True)
    assert chart.lines[0].points == "0.00,100.00 50.00,50.00 100.00,0.00"
    assert chart.x_ticks == [(1, 0), (2, 50), (3, 100)]
    assert (chart.y_ticks[0], chart.y_ticks[-1]) == ((0, 100), (0.5, 0))


def test_the_matrix_is_shaded_within_each_column():
    losses = {"a": {"a": 1.0, "b": 30.0}, "b": {"a": 2.0, "b": 20.0}}
    rows = loss_matrix(losses, ["a", "b"]).rows
    assert [[cell.shade for cell in row] for row in rows.values()] == [[0, 9], [9, 0]]
