"""The stress test: mixmax's defaults against baselines on hard cases, as wins, ties and losses."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mixmix.errors import InputError
from reproduction import stress_tables, stress_text, stress_unseen
from reproduction.trials import Study

TIE = 0.005
"""A relative difference in loss up to this size counts as a tie."""
COLUMNS = ("balanced", "natural", "GroupDRO", "early-stopped XGBoost", "minimax")


def run(study: Study) -> None:
    if study.data is None or not all((study.data / part).is_dir() for part in ("text", "tabular")):
        raise InputError("Give --data a folder that holds text/ and tabular/.")
    _publish(study, "stress", stress_text.SEVEN, stress_tables.TABLES)


def unseen(study: Study) -> None:
    """Run the stress test on a corpus and tables not used for tuning."""
    if study.data is None:
        raise InputError("--data needs the packages in docs/evidence/worst-group.md.")
    stress_unseen.prepare(study.data, study.out / "unseen")
    study = replace(study, data=study.out / "unseen")
    _publish(study, "stress-unseen", tuple(stress_unseen.DOMAINS), stress_unseen.TABLES)


def _publish(study: Study, name: str, domains: Sequence[str], tables: stress_tables.Tables) -> None:
    rows, tally = [], defaultdict[str, Counter[str]](Counter)
    for case, losses in (*stress_text.cases(study, domains), *stress_tables.cases(study, tables)):
        ours = float(np.mean(losses["mixmax"]))
        changes = {
            baseline: ours / np.mean(losses[baseline]) - 1
            for baseline in COLUMNS
            if baseline in losses
        }
        cells = {}
        for baseline, change in changes.items():
            verdict = "tie" if abs(change) <= TIE else "win" if change < 0 else "loss"
            tally[baseline][verdict] += 1
            text = f"{change:+.1%}".replace("-", "−")
            cells[baseline] = f"**{text}**" if verdict == "loss" else text
        digits = 3 if ours < 1000 else 0
        rows.append([case, f"{ours:,.{digits}f}", *(cells.get(column, "") for column in COLUMNS)])
    totals = ("{win}–{tie}–{loss}".format_map(tally[baseline]) for baseline in COLUMNS)
    rows.append(["**wins–ties–losses**", "", *totals])
    study.table(name, ["case", "mixmax's worst loss", *COLUMNS], rows)
