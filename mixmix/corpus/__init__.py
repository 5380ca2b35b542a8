"""Tokenise a corpus of any common layout, once, into a memory-mapped store.

- `layout` assigns each file to a domain and a split.
- `building` tokenises the files into the cache.
- `in_place` maps the files that already hold tokens.
- `store` collects the domains in a `TokenStore`.
- `account` computes the statistics that `mixmix inspect` prints.
"""

from mixmix.corpus.corpus_config import CorpusConfig
from mixmix.corpus.domain import SPLITS, Domain
from mixmix.corpus.store import TokenStore, prepare, prepare_target

__all__ = ["SPLITS", "CorpusConfig", "Domain", "TokenStore", "prepare", "prepare_target"]
