"""Define `mixmax` for tables."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from mixmix.errors import warn
from mixmix.experiments.methods.method import Method

if TYPE_CHECKING:
    from mixmix.tabular.table_experiment import TableExperiment, TableOutcome


def train(experiment: TableExperiment, config: Any) -> TableOutcome:
    """Fit a MixMax estimator, and warn if validation chose plain training over its weights."""
    from mixmix.tabular.rules import ReportingRule

    rule = ReportingRule()
    outcome = experiment.train(callback=rule)
    model = outcome.model
    if model is not None and model.candidates_ is not None:
        proposed = {str(group): share for group, share in model.proposed_weights_.items()}
        outcome.details.update(proposed_weights=proposed, proxy_loss=rule.proxy_loss)
        if model.candidates_.loc["natural", "chosen"]:
            warn(str(model.verdict_))
    return outcome


METHODS = [Method("mixmax", ("tabular",), train)]
