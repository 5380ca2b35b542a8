"""Compare the clusters of `mixmix cluster` with known labels, beside k-means on TF-IDF.

The settings were chosen on the even-numbered documents, pages and tasks. This uses the odd ones.
"""

from __future__ import annotations

import gzip
import json
import random
from collections import defaultdict
from pathlib import Path

import numpy as np
from sklearn.cluster import KMeans
from sklearn.feature_extraction.text import TfidfVectorizer
from sklearn.metrics import adjusted_mutual_info_score

from mixmix.corpus import CorpusConfig
from mixmix.errors import InputError
from mixmix.pools.grouping import Groups
from mixmix.pools.pool import Pool
from reproduction.targets.far_corpus import CODE, FAR, SAYINGS, FarCorpus
from reproduction.trials import Study, spread

HALF = slice(1, None, 2)
CHARACTERS, PASSAGE, CRAWL_CLUSTERS = 4096, 1000, 24
BASELINES = {"TF-IDF": {}, "sublinear TF-IDF": {"sublinear_tf": True, "min_df": 2}}
METHODS = ("mixmix", *BASELINES)
SPLITS = {
    "crawl": {"Python": ["python_code"], "Spanish": ["spanish_quijote"]},
    "languages": {"one of five languages of code": list(CODE), "one of four others": list(SAYINGS)},
}
"""For the sets with more clusters than labels, the labels whose clusters are counted together."""

Labelled = list[tuple[str, str]]


def read(path: Path) -> list[dict[str, str]]:
    with gzip.open(path) if path.suffix == ".gz" else path.open("rb") as lines:
        return list(map(json.loads, lines))


def sources(data: Path, rng: random.Random) -> Labelled:
    found = []
    for file in sorted((data / "text").glob("*.jsonl")):
        texts = [row["text"] for row in read(file)[HALF]]
        passages = [
            t[start : start + PASSAGE] for t in texts for start in range(0, len(t), PASSAGE)
        ]
        found += [(passage, file.stem) for passage in rng.sample(passages, 300)]
    return found


def tasks(data: Path, rng: random.Random) -> Labelled:
    by_task = defaultdict(list)
    for row in read(data / "tasks" / "examples.jsonl.gz"):
        by_task[row["task"]].append(f"{row['input']}\n\n{row['output']}")
    names = rng.sample(sorted(by_task)[HALF], 30)
    return [(text, name) for name in names for text in by_task[name][:80]]


def pages(data: Path, _rng: random.Random) -> Labelled:
    rows = read(data / "web" / "pages.jsonl.gz")[HALF]
    return [(row["text"][:CHARACTERS], row["page_type"]) for row in rows]


def crawl(data: Path, rng: random.Random) -> Labelled:
    return pages(data, rng) + sources(data, rng)


def languages(data: Path, rng: random.Random) -> Labelled:
    """Return the pages, and a hundred passages in each of nine other languages, five of code."""
    found, corpus = [(text, "pages") for text, _ in pages(data, rng)], FarCorpus(data, None)
    for name in FAR:
        text = "".join(corpus.documents(name))
        starts = rng.sample(range(0, len(text), PASSAGE), 100)
        found += [(text[start : start + PASSAGE], name) for start in starts]
    return found


SETS = {"7 sources": sources, "30 tasks": tasks, "7 page types": pages}
SETS |= {"crawl": crawl, "languages": languages}


def clusters(name: str, data: str, seed: int) -> dict[str, list[float]]:
    """Return each method's agreement with the labels, and its counts of clusters for SPLITS."""
    texts, labels = zip(*SETS[name](Path(data), random.Random(seed)), strict=True)
    count = CRAWL_CLUSTERS if name in SPLITS else len(set(labels))
    found = {"mixmix": Groups(Pool.of(CorpusConfig()).tokens(texts), count, seed).labels}
    for method, settings in BASELINES.items():
        vectors = TfidfVectorizer(**settings).fit_transform(texts)
        found[method] = KMeans(count, n_init=3, random_state=seed).fit_predict(vectors)

    def led_by(kinds: list[str], groups: np.ndarray) -> int:
        counts = np.array([np.bincount(groups, np.equal(labels, kind)) for kind in kinds])
        return int((2 * counts > np.bincount(groups)).sum())

    splits = SPLITS.get(name, {}).values()
    return {
        method: [adjusted_mutual_info_score(labels, groups), *(led_by(k, groups) for k in splits)]
        for method, groups in found.items()
    }


def run(study: Study) -> None:
    if not study.data:
        raise InputError("Give --data, a folder with text/, tasks/, web/ and debian/.")
    rows = []
    for name in SETS:
        seeds = study.seeds(quick=3, full=10)
        outcomes = [study.once(clusters, name=name, data=str(study.data), seed=s) for s in seeds]
        titles = [f"clusters that are mostly {kind}" for kind in SPLITS.get(name, ())]
        for place, title in enumerate(titles, 1) if titles else [(0, f"agreement with {name}")]:
            cells = (
                spread((one[m][place] for one in outcomes), 1 if place else 2) for m in METHODS
            )
            rows.append([title, *cells])
    study.table("clusters", ["", *METHODS], rows)
