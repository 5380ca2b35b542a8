"""Run the text track: tokenise the corpus, then compare the methods on its domains."""

from __future__ import annotations

from mixmix.corpus import prepare
from mixmix.corpus.account import account_of, warnings_about_mixing
from mixmix.errors import warn
from mixmix.experiments.text.text_config import TextConfig
from mixmix.experiments.text.text_overlap import read_held_out
from mixmix.experiments.text.text_pool import is_pool_run, selected_corpus
from mixmix.files import default_cache
from mixmix.report.corpus_summary import print_summary
from mixmix.runs.folder import RunFolder
from mixmix.runs.log import RunLog
from mixmix.runs.results import Result


def run(config: TextConfig, folder: RunFolder, log: RunLog) -> Result:
    cache = config.cache or default_cache()
    config = config.with_own_tokenizer()
    store = prepare(config.data, cache)
    if is_pool_run(config, store):
        config = config.model_copy(update={"data": selected_corpus(config, store, folder.path)})
        store = prepare(config.data, cache)
    held_out = read_held_out(config, store, cache)
    if folder.writes:
        print_summary(config.data, store, held_out.targets, config.context, held_out.removed)
        for message in warnings_about_mixing(account_of(store)):
            warn(message)
    # Importing torch is slow, so it comes late: a bad corpus should fail quickly.
    from mixmix.experiments.text.text_comparison import compare_on

    return compare_on(store, held_out, cache, config, folder, log)
