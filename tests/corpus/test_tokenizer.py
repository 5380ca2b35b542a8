import json

import numpy as np
import pytest
import tokenizers
from hypothesis import given
from hypothesis import strategies as st
from transformers import AutoTokenizer, ByT5Tokenizer, GPTNeoConfig

from mixmix.corpus import SPLITS, CorpusConfig, prepare_target
from mixmix.corpus.documents import PIECE_CHARACTERS, cut_into_pieces
from mixmix.errors import InputError, MixmixWarning


@pytest.fixture
def tokens_of(write, tmp_path):
    def tokens_of(texts, **settings):
        path = write({"target": texts}, "target")
        return prepare_target(CorpusConfig(**settings), path, tmp_path / "cache").tolist()

    return tokens_of


def word_tokenizer(path, words):
    model = tokenizers.models.WordLevel({word: n for n, word in enumerate(words)}, words[0])
    backend = tokenizers.Tokenizer(model)
    backend.pre_tokenizer = tokenizers.pre_tokenizers.WhitespaceSplit()
    backend.enable_truncation(2)
    backend.enable_padding(length=9)
    backend.save(str(path))
    return path


def test_tokens_equal_those_of_the_tokenizers_library(
    corpus, make_documents, tokenizer_file, tokens_of
):
    texts = [*corpus["prose"], " ".join(make_documents("long", count=5000))]
    assert len(texts[-1]) > 2 * PIECE_CHARACTERS
    encodings = tokenizers.Tokenizer.from_file(str(tokenizer_file)).encode_batch(texts)
    expected = [token for encoding in encodings for token in [*encoding.ids, 0]]
    assert tokens_of(texts, tokenizer=tokenizer_file) == expected


def test_the_real_domains_with_the_real_tokenizer(real_data, build):
    path = real_data / "text" / "pubmed_abstracts.jsonl"
    store = build(path, tokenizer=real_data / "tokenizer")
    backend = tokenizers.Tokenizer.from_file(str(real_data / "tokenizer" / "tokenizer.json"))
    texts = [json.loads(line)["text"] for line in path.read_bytes().splitlines()]
    expected = [token for one in backend.encode_batch(texts) for token in [*one.ids, 0]]
    found = np.concatenate([store.domains[path.stem].tokens(split) for split in SPLITS])
    assert (store.eos_id, store.vocab_size) == (0, 50277)
    assert np.array_equal(np.sort(found), np.sort(expected))


@given(st.lists(st.integers(0, 3 * PIECE_CHARACTERS), max_size=5))
def test_pieces_do_not_depend_on_how_the_text_arrives(cuts):
    text = "word " * 70_000 + "字" * 400_000
    edges = [0, *sorted(cuts), None]
    pieces = list(cut_into_pieces(text[edges[n] : edges[n + 1]] for n in range(len(cuts) + 1)))
    assert pieces == list(cut_into_pieces([text]))
    assert "".join(pieces) == text
    assert max(map(len, pieces)) <= PIECE_CHARACTERS


def test_a_spelled_out_end_token_does_not_end_the_document(tokenizer_file, tokens_of):
    assert tokens_of(["a <|endoftext|> b"], tokenizer=tokenizer_file).count(0) == 1


def test_a_large_vocabulary_is_neither_wrapped_cut_nor_padded(tmp_path, tokens_of):
    path = word_tokenizer(tmp_path / "words.json", ["</s>", *map(str, range(1, 70_000))])
    assert tokens_of(["69999 65536 5"], tokenizer=path) == [69999, 65536, 5, 0]


@pytest.mark.filterwarnings("ignore:.*the unknown token")
def test_the_end_token_is_the_asked_one_or_else_the_declared_one(tmp_path, tokens_of):
    word_tokenizer(tmp_path / "tokenizer.json", ["a", "stop", "halt"])
    with pytest.raises(InputError, match=r"Set data\.eos_token"):
        tokens_of(["a"], tokenizer=tmp_path)
    (tmp_path / "tokenizer_config.json").write_text('{"eos_token": {"content": "stop"}}')
    assert tokens_of(["a"], tokenizer=tmp_path) == [0, 1]
    assert tokens_of(["a"], tokenizer=tmp_path, eos_token="halt") == [0, 2]


def test_a_tokenizer_with_no_json_form(tmp_path, tokens_of):
    ByT5Tokenizer().save_pretrained(tmp_path / "byt5")
    assert tokens_of(["né"], tokenizer=tmp_path / "byt5") == ByT5Tokenizer().encode("né")


@pytest.mark.parametrize("is_bytes", [True, False])
def test_the_saved_tokenizer_loads_beside_a_model(
    is_bytes, corpus, write, build, tokenizer_file, tokens_of, tmp_path
):
    name = None if is_bytes else tokenizer_file.parent
    store = build(write(corpus), tokenizer=name)
    GPTNeoConfig().save_pretrained(tmp_path / "model")
    store.save_tokenizer(tmp_path / "model")
    loaded = AutoTokenizer.from_pretrained(tmp_path / "model")
    text = "".join(map(chr, range(1, 700))) + corpus["prose"][0] + " , isn 't"
    assert [*loaded.encode(text), loaded.eos_token_id] == tokens_of([text], tokenizer=name)
    assert loaded.decode(loaded.encode(text)) == text
    assert len(loaded) == store.vocab_size


@pytest.mark.parametrize("name", ["./missing", "tokenizer.json", "corpus/missing", "/no/such"])
def test_a_mistyped_path_is_not_taken_for_a_hub_name(name, corpus, write, build, monkeypatch):
    monkeypatch.chdir(write(corpus).parent)
    with pytest.raises(InputError, match="no such file or folder"):
        build("corpus", tokenizer=name)


def test_a_file_that_is_no_tokenizer_is_refused(corpus, write, build):
    folder = write(corpus)
    with pytest.raises(InputError, match=r"code\.jsonl is not a tokenizer\.json"):
        build(folder, tokenizer=folder / "code.jsonl")


@pytest.mark.parametrize("adds", [True, False])
@pytest.mark.parametrize("add_bos", [None, True, False])
def test_the_data_and_the_saved_tokenizer_agree_on_the_start_token(
    adds, add_bos, tmp_path, write, build, tokens_of
):
    words = ["?", "<s>", "</s>", *map(str, range(50))]
    backend = tokenizers.Tokenizer.from_file(
        str(word_tokenizer(tmp_path / "tokenizer.json", words))
    )
    if adds:
        backend.post_processor = tokenizers.processors.TemplateProcessing(
            "<s> $A", None, [("<s>", 1)]
        )
    backend.save(str(tmp_path / "tokenizer.json"))
    (tmp_path / "tokenizer_config.json").write_text('{"bos_token": "<s>", "chat_template": "hi"}')
    settings = {"tokenizer": tmp_path, "add_bos": add_bos}
    expected = [1, 3, 4] if (adds if add_bos is None else add_bos) else [3, 4]
    assert tokens_of(["0 1"] * 2, **settings) == [*expected, 2] * 2
    build(write({"a": words[3:]}), **settings).save_tokenizer(tmp_path / "saved")
    saved = AutoTokenizer.from_pretrained(tmp_path / "saved")
    assert (saved.encode("0 1"), saved.chat_template) == (expected, "hi")


@pytest.mark.parametrize("model", ["Unigram", "BPE"])
def test_plain_text_never_encodes_to_an_end_token_in_the_vocabulary(model, tmp_path, tokens_of):
    pieces = ["<unk>", "</s>", "a", "<", "/", "s", ">", "</", "s>"]
    if model == "Unigram":
        learnt = tokenizers.models.Unigram([(piece, -1.0) for piece in pieces], unk_id=0)
    else:
        merges = [("<", "/"), ("s", ">"), ("</", "s>")]
        learnt = tokenizers.models.BPE({piece: n for n, piece in enumerate(pieces)}, merges)
    backend = tokenizers.Tokenizer(learnt)
    backend.add_special_tokens(pieces[:2])
    backend.save(str(path := tmp_path / "pieces.json"))
    assert tokens_of(["a</s>a"], tokenizer=path) == [2, 7, 8, 2, 1]
    assert tokens_of(["a</s>a"], tokenizer=path, reader_version=1) == [2, 1, 2, 1]


def test_text_that_the_tokenizer_does_not_know_is_warned_of(tmp_path, tokens_of):
    with pytest.warns(MixmixWarning, match=r"60% of the tokens of target are the unknown token \?"):
        tokens_of(["да да да a"], tokenizer=word_tokenizer(tmp_path / "w.json", ["?", "</s>", "a"]))
    silent = tokenizers.Tokenizer(tokenizers.models.BPE({"</s>": 0, "a": 1}, []))
    silent.save(str(tmp_path / "silent.json"))
    with pytest.warns(MixmixWarning, match="drops 80% of the text of target"):
        tokens_of(["даa"], tokenizer=tmp_path / "silent.json")
