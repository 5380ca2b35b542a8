"""Corpora as people keep them, tokenised once into a memory-mapped store.

`layout` gives each file a domain and a split, `building` reads them into the cache, `in_place` maps
those that are tokens already, `store` puts the domains together, and `account` describes them.
"""

from mixmix.corpus.corpus_config import CorpusConfig
from mixmix.corpus.domain import SPLITS, Domain
from mixmix.corpus.store import TokenStore, prepare, prepare_target

__all__ = ["SPLITS", "CorpusConfig", "Domain", "TokenStore", "prepare", "prepare_target"]
