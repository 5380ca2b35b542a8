import itertools
import tempfile
from pathlib import Path

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from mixmix.corpus import SPLITS, CorpusConfig, prepare
from mixmix.errors import InputError, MixmixWarning


def shares(domain):
    return [length / sum(domain.lengths.values()) for length in domain.lengths.values()]


def test_the_splits_have_the_asked_shares(make_documents, write, build, texts_of):
    texts = make_documents("web", count=4000, words=6)
    domain = build(write({"web": texts}), validation_share=0.05, test_share=0.2).domains["web"]
    assert shares(domain) == pytest.approx([0.75, 0.05, 0.2], abs=0.02)
    assert sorted(texts_of(domain)) == sorted(texts)
    for split in SPLITS:
        held = texts_of(domain, [split])
        assert domain.documents[split] == len(held)
        assert domain.bytes[split] == len("".join(held).encode())
    assert domain.mean_document_tokens == (len("".join(texts).encode()) + len(texts)) / len(texts)


@pytest.mark.parametrize("count", [3, 4, 7, 12])
def test_a_few_documents_stay_whole(count, make_documents, write, build, texts_of, recwarn):
    texts = make_documents("few", count)
    domain = build(write({"few": texts})).domains["few"]
    assert sorted(texts_of(domain)) == sorted(texts)
    assert all(domain.documents.values())
    assert not recwarn


def test_one_huge_document_is_cut_in_three(make_documents, write, build):
    text = "\n".join(make_documents("book", count=5000))
    folder = write({"book": [text]})
    for _ in range(2):
        with pytest.warns(MixmixWarning, match="Too few documents .* in book"):
            domain = build(folder).domains["book"]
    assert shares(domain) == pytest.approx([0.8, 0.1, 0.1], abs=1e-4)
    parts = [bytes(domain.tokens(split)[:-1].tolist()) for split in SPLITS]
    assert b"".join(parts) == text.encode()
    assert list(domain.bytes.values()) == [len(part) for part in parts]
    assert domain.mean_document_tokens == len(text.encode()) + 1


def test_a_domain_too_small_to_split_is_refused(corpus, write, build):
    with pytest.raises(InputError, match="'tiny' has too little text"):
        build(write({**corpus, "tiny": ["hi"]}))


def test_adding_a_domain_leaves_the_other_splits_unchanged(corpus, write, build):
    before = build(write(corpus)).domains
    after = build(write({"added": corpus["code"][:60]})).domains
    assert {name: after[name] for name in before} == before


@pytest.mark.filterwarnings("ignore:Too few documents", "ignore:.*differ only in a number")
@settings(suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    lengths=st.lists(st.sampled_from([20, 30, 100, 1000]), min_size=12, max_size=12),
    picks=st.lists(st.lists(st.integers(0, 11), min_size=1, max_size=15), min_size=1, max_size=3),
)
def test_no_text_is_lost_or_in_two_splits_of_any_domains(lengths, picks, write, texts_of):
    # Every word is unique to its place in its document, so a word in two splits is a leak.
    pool = [" ".join(f"<{n}.{i}>" for i in range(length)) for n, length in enumerate(lengths)]
    corpus = {f"d{d}": [pool[n] for n in pick] for d, pick in enumerate(picks)}
    corpus = {
        name: [*texts, f"own text of {name}".ljust(99, ".")] for name, texts in corpus.items()
    }
    with tempfile.TemporaryDirectory() as cache:
        folder = write(corpus, Path(cache).name)
        domains = prepare(CorpusConfig(path=folder), Path(cache)).domains
        words = [
            {
                word
                for domain in domains.values()
                for word in " ".join(texts_of(domain, [split])).split()
                if word.startswith("<") and word.endswith(">")
            }
            for split in SPLITS
        ]
    assert not any(one & other for one, other in itertools.combinations(words, 2))
    for name, domain in domains.items():
        assert sum(domain.bytes.values()) == len("".join(corpus[name]))
        assert all(domain.lengths.values())
