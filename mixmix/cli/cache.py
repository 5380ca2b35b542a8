"""Show or clear the cache of experts, samples, proxies and tokens."""

from __future__ import annotations

import argparse
from pathlib import Path

from mixmix.cache import KINDS, size_limit, size_of
from mixmix.files import default_cache, remove

USAGE = "[FOLDER] [--clear]"
FIRST_RUN = """\
  mixmix cache ~/.cache/mixmix

  FOLDER   the cache; by default $MIXMIX_CACHE or ~/.cache/mixmix
  --clear  delete all that is listed, while no job is using it"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", nargs="?", type=Path, help="the cache")
    parser.add_argument("--clear", action="store_true", help="delete what is cached")


def run(arguments: argparse.Namespace) -> None:
    cache = arguments.folder or default_cache()
    parts = {kind: [cache / kind] for kind in KINDS}
    parts["tokens"] = list(cache.glob("tokens-v[0-9]*"))
    print(f"The cache is {cache}.")
    for kind, paths in parts.items():
        print(f"  {kind:8} {sum(map(size_of, paths)) / 1e6:10,.1f} MB")
        for path in paths if arguments.clear else ():
            remove(path)
    if arguments.clear:
        print("All of that is now deleted.")
    else:
        print(f"All but the tokens are kept within {size_limit() / 1e9:g} GB (MIXMIX_CACHE_GB).")
