"""Test `mixmix cluster`."""

from collections import Counter

import numpy as np
import pytest

from made_up_pools import KINDS, records, rows_in, run, write
from mixmix.corpus import CorpusConfig, prepare

CLUSTER = "cluster pool --out out --workers 1 --clusters"


@pytest.mark.filterwarnings("error::mixmix.MixmixWarning")
def test_the_clusters_are_the_kinds_and_serve_as_domains(home, large):
    assert run(f"{CLUSTER} 4") == 0
    rows = rows_in("out")
    pairs = Counter((row["kind"], row["cluster"]) for row in rows)
    assert list(pairs.values()) == [300] * 4 and all(kind in name for kind, name in pairs)
    assert [row["id"] for row in rows] == [f"{k}-{n}" for k in sorted(KINDS) for n in range(300)]
    card = (home / "out" / "README.md").read_text()
    assert all(f"| {name} | 300 | 25.0% | {kind}" in card for kind, name in pairs)
    store = prepare(CorpusConfig(path="out", domain_field="cluster"), home / "cache")
    assert set(store.domains) == {name for _, name in pairs}


def test_clusters_are_crossed_with_values_and_with_quantiles(home):
    scores = np.random.default_rng(0).normal(size=200).tolist()
    rows = [
        row | {"lang": "ab"[n % 2], "meta": {"score": scores[n]}}
        for n, row in enumerate(records("law", 100) + records("code", 100))
    ]
    write(home / "scored.jsonl", [*rows, {"text": "law1 law2 law3"}])
    assert run("cluster scored.jsonl --out out --clusters 2 --cross lang --cross meta.score:4") == 0
    *labels, unscored = (row["cluster"].split("+")[1:] for row in rows_in("out"))
    quartiles = np.argsort(np.argsort(scores)) // 50 + 1
    assert labels == [[f"lang={'ab'[n % 2]}", f"meta.score=q{q}"] for n, q in enumerate(quartiles)]
    assert unscored == ["lang=none", "meta.score=none"]


def test_documents_stay_text_in_the_card(home):
    texts = [f"<script>{n}</script> | [a](http://b)\n# *c*" for n in range(9)]
    write(home / "odd.jsonl", [{"text": text} for text in texts])
    assert run("cluster odd.jsonl --out out --clusters 1") == 0
    card = (home / "out" / "README.md").read_text()
    assert card.count(r"\</script\> \| \[a\](http\://b) # \*c\*") == 3


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("5k", "1,200 examples cannot make 5,000 clusters"),
        ("2.5", "must be a whole number"),
        ("2 --cross knd", "Did you mean 'kind'"),
        ("2 --cross kind:4", "quantiles need numbers"),
        ("2 --cross id", "too many values"),
    ],
)
def test_bad_input_is_refused(flags, message, home, capsys):
    assert run(f"{CLUSTER} {flags}") == 2 and message in capsys.readouterr().err
