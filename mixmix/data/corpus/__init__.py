"""Text corpora as people keep them, tokenised once into a memory-mapped store.

`sources` finds the files, `records` reads them, `documents` tokenises them into a `Domain`,
`splitting` decides what is held out, and `store` caches the result.
"""

from mixmix.data.corpus.config import CorpusConfig
from mixmix.data.corpus.domain import SPLITS, Domain
from mixmix.data.corpus.store import TokenStore, prepare, prepare_target

__all__ = ["SPLITS", "CorpusConfig", "Domain", "TokenStore", "prepare", "prepare_target"]
