"""A standing trial: the defaults against their peers on hard cases, as wins, ties and losses."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mixmix.errors import InputError
from reproduction import stress_tables, stress_text, stress_unseen
from reproduction.trials import Study

TIE = 0.005
"""Losses within this share of each other tie."""
COLUMNS = ("balanced", "natural", "GroupDRO", "early-stopped XGBoost", "minimax")


def run(study: Study) -> None:
    if study.data is None or not all((study.data / part).is_dir() for part in ("text", "tabular")):
        raise InputError("Give --data a folder that holds text/ and tabular/.")
    _publish(study, "stress", stress_text.SEVEN, stress_tables.TABLES)


def unseen(study: Study) -> None:
    """The same trial on a corpus and tables that chose no setting."""
    if study.data is None:
        raise InputError("--data needs the packages in docs/evidence/worst-group.md.")
    stress_unseen.prepare(study.data, study.out / "unseen")
    study = replace(study, data=study.out / "unseen")
    _publish(study, "stress-unseen", tuple(stress_unseen.DOMAINS), stress_unseen.TABLES)


def _publish(study: Study, name: str, seven: Sequence[str], tables: stress_tables.Tables) -> None:
    rows, tally = [], defaultdict[str, Counter[str]](Counter)
    for case, losses in (*stress_text.cases(study, seven), *stress_tables.cases(study, tables)):
        ours = float(np.mean(losses["mixmax"]))
        changes = {peer: ours / np.mean(losses[peer]) - 1 for peer in COLUMNS if peer in losses}
        cells = {}
        for peer, change in changes.items():
            verdict = "tie" if abs(change) <= TIE else "win" if change < 0 else "loss"
            tally[peer][verdict] += 1
            text = f"{change:+.1%}".replace("-", "−")
            cells[peer] = f"**{text}**" if verdict == "loss" else text
        rows.append(
            [
                case,
                f"{ours:,.{3 if ours < 1000 else 0}f}",
                *(cells.get(peer, "") for peer in COLUMNS),
            ]
        )
    totals = ("{win}–{tie}–{loss}".format_map(tally[peer]) for peer in COLUMNS)
    rows.append(["**wins–ties–losses**", "", *totals])
    study.table(name, ["case", "mixmax's worst loss", *COLUMNS], rows)
