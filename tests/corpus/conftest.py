import json
import random

import pytest
import tokenizers

from mixmix.corpus import CorpusConfig, prepare

WORDS = ["the", "loss", "of", "naïve", "数据", "mix\n", "🙂", "def", "x = 1\n\n", '"quoted"', "\t"]


@pytest.fixture(scope="session")
def make_documents():
    def make(label, count=80, words=40):
        choose = random.Random(label)
        return [
            f"{label} {n} " + " ".join(choose.choices(WORDS, k=choose.randint(words // 2, words)))
            for n in range(count)
        ]

    return make


@pytest.fixture(scope="session")
def corpus(make_documents):
    return {name: make_documents(name) for name in ("code", "prose")}


@pytest.fixture
def write(tmp_path):
    """Return a function that saves {domain: documents} as one JSON Lines file per domain."""

    def write(domains, name="corpus"):
        folder = tmp_path / name
        folder.mkdir(exist_ok=True)
        for domain, texts in domains.items():
            lines = "".join(json.dumps({"text": text}, ensure_ascii=False) + "\n" for text in texts)
            (folder / f"{domain}.jsonl").write_text(lines, encoding="utf-8")
        return folder

    return write


@pytest.fixture
def build(tmp_path):
    def build(path=None, **settings):
        return prepare(CorpusConfig(path=path, **settings), tmp_path / "cache")

    return build


@pytest.fixture(scope="session")
def texts_of():
    """Return a function that decodes the documents in some splits of a byte-tokenised domain."""

    def texts_of(domain, splits=("train", "validation", "test")):
        marked = [token for split in splits for token in domain.tokens(split).tolist()]
        content = bytes(0xFF if token == 256 else token for token in marked)
        return [text.decode(errors="replace") for text in content.split(b"\xff")[:-1]]

    return texts_of


@pytest.fixture(scope="session")
def tokenizer_file(tmp_path_factory, corpus):
    backend = tokenizers.ByteLevelBPETokenizer()
    backend.train_from_iterator(
        corpus["code"], vocab_size=300, special_tokens=["<|endoftext|>"], show_progress=False
    )
    path = tmp_path_factory.mktemp("tokenizer") / "tokenizer.json"
    backend.save(str(path))
    return path
