"""Format results as tables and sentences for the terminal."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from mixmix.mixture import Mixture
from mixmix.runs.results import MethodResult, Result

MAX_GROUPS = 30


def result_table(result: Result) -> Table:
    """Build a table with one column per model, showing its weights and then its losses."""
    methods, optimum = _models(result), result.optimum
    table = new_table(["", *methods, *(["optimum"] if optimum else [])])

    def add(label: str, values: Iterable[float | None], form: str, best: float | None) -> None:
        cells = [*values, best] if optimum else values
        table.add_row(plain(label), *("" if v is None else format(v, form) for v in cells))

    def add_figure(
        label: str, read: Callable[[MethodResult], float | None], best: float | None = None
    ) -> None:
        if any(read(method) is not None for method in methods.values()):
            add(label, map(read, methods.values()), ".1%" if "accuracy" in label else ".4f", best)

    lead = methods[result.lead].weights
    heaviest = sorted(result.group_sizes, key=lambda group: -lead.get(group, 0))[:MAX_GROUPS]
    shown = [group for group in result.group_sizes if group in heaviest]
    for group in shown:
        weights = (method.weights.get(group) for method in methods.values())
        add(f"weight: {group}", weights, ".3f", optimum.weights[group] if optimum else None)
    if hidden := len(result.group_sizes) - len(heaviest):
        table.add_row(f"and {hidden} lighter groups")
    if not result.is_tested:
        return table
    table.add_section()
    add_figure("target loss per token", lambda m: m.target_loss)
    add_figure("worst test loss", lambda m: m.worst_loss)
    add_figure("mean test loss", lambda m: m.mean_loss)
    add_figure("worst accuracy", lambda m: _pick(min, m.test_accuracy))
    best = _pick(max, optimum.exact_loss) if optimum else None
    add_figure("worst exact loss", lambda m: _pick(max, m.exact_loss), best)
    return table


def print_scores(result: Result) -> None:
    """Print each model's score on the target, best first, if the run has such scores."""
    if scores := result.scores:
        table = new_table(["model", scores.title])
        for name, marks in scores.ranked().items():
            table.add_row(plain(name), scores.shown(marks.score))
        print_table(table)
        print(scores.about())


def conclusions(result: Result) -> Iterator[str]:
    """Yield a run's closing sentences: scarce groups, search and drift summaries, the verdict."""
    for group in result.methods[result.lead].useful_passes or ():
        yield f"{plain(group)} is short of data: it needs more data, not more weight."
    if search := result.methods[result.lead].search:
        yield printable(f"{search.certainty()} {search.cost()}")
    if advice := result.methods[result.lead].use_of_target():
        yield advice
    if drift := result.methods[result.lead].drift:
        yield printable(drift.summary())
    if verdict := result.verdict:
        yield printable(verdict.sentence)
        if verdict.evidence:
            yield verdict.evidence


def _models(result: Result) -> dict[str, MethodResult]:
    """Return the table's columns: each method's final model, plus each proxy ensemble.

    Ensembles go just before GroupDRO if it was run, and otherwise last.
    """
    ensembles = {
        f"{name} ensemble": MethodResult(weights=method.weights, test_loss=losses)
        for name, method in result.methods.items()
        if (losses := method.ensemble_test_loss)
    }
    listed = list(result.methods.items())
    index = list(result.methods).index("groupdro") if "groupdro" in result.methods else len(listed)
    return dict([*listed[:index], *ensembles.items(), *listed[index:]])


def mixture_table(mixture: Mixture) -> Table:
    columns = {"weight": [f"{weight:.6f}" for weight in mixture.weights]}
    if mixture.interval is not None:
        columns["95% interval"] = [f"{low:.4f} to {high:.4f}" for low, high in mixture.interval]
    if mixture.group_losses is not None:
        columns["loss"] = [f"{loss:.6f}" for loss in mixture.group_losses]
    table = new_table(["group", *columns])
    for name, *cells in zip(mixture.names, *columns.values(), strict=True):
        table.add_row(plain(name), *cells)
    return table


def _pick(which: Callable[..., float], values: Mapping[str, float] | None) -> float | None:
    return which(values.values()) if values else None


def new_table(headings: list[str]) -> Table:
    table = Table(box=box.HORIZONTALS, pad_edge=False)
    table.add_column(headings[0], overflow="fold")
    for heading in headings[1:]:
        table.add_column(heading.replace(" ", "\n"), justify="right", no_wrap=True)
    return table


def printable(text: str) -> str:
    """Replace control characters with spaces, so user text cannot inject terminal escape codes."""
    return "".join(letter if letter.isprintable() else " " for letter in text)


def plain(text: str) -> Text:
    """Wrap user text for Rich, so that neither escape codes nor Rich markup take effect."""
    return Text(printable(text))


def print_table(table: Table) -> None:
    console = Console()
    if not console.is_terminal:
        console.width = 200  # avoid wrapping lines in a log file
    console.print(table)
