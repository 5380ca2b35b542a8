import pytest
import tokenizers
import torch

from helpers import TINY_TEXT, write_corpus
from mixmix.cli import main
from mixmix.corpus import CorpusConfig
from mixmix.corpus.tokenizer_files import load_tokenizer
from mixmix.errors import InputError, MixmixWarning
from mixmix.experiments.language_models.model_building import AutoConfig, from_config
from mixmix.experiments.language_models.model_checks import check_model
from mixmix.experiments.language_models.run_data import LanguageData
from mixmix.experiments.language_models.training_config import ModelConfig

WORDS = ["?", "</s>", *"abcdefgh"]


def data_with(vocab_size=20, **more):
    return LanguageData(None, None, None, {}, vocab_size, context=12, eos_id=1, **more)


def save_tokenizer(folder, words, added=()):
    folder.mkdir(exist_ok=True)
    model = tokenizers.models.WordLevel({word: n for n, word in enumerate(words)}, "?")
    backend = tokenizers.Tokenizer(model)
    backend.add_special_tokens(["</s>", *added])
    backend.save(str(folder / "tokenizer.json"))
    tokenizer = load_tokenizer(CorpusConfig(tokenizer=folder))
    return data_with(tokenizer.vocab_size, save_tokenizer=tokenizer.save)


def save_model(folder, **config):
    sizes = {"n_embd": 8, "n_layer": 1, "n_head": 1, "vocab_size": len(WORDS)}
    from_config(AutoConfig.for_model("gpt2", **sizes, **config)).save_pretrained(folder)
    return ModelConfig(checkpoint=str(folder))


@pytest.mark.parametrize(
    ("architecture", "problem"),
    [
        ("bert", r"sees the tokens that it is to predict.*model\.config\.is_decoder"),
        ("roberta", "fails on a sequence of 12 tokens|sees the tokens"),
        ("deepseek_v3", "fails on a sequence of 12 tokens"),
        ("gemma3", r"has [\d,]{13} parameters.*Set model\.type to gemma3_text"),
    ],
)
@pytest.mark.filterwarnings("ignore")
def test_a_model_that_cannot_work_is_refused(architecture, problem):
    with pytest.raises(InputError, match=problem):
        check_model(ModelConfig(type=architecture, hidden_size=16), data_with())


@pytest.mark.parametrize("architecture", ["bert", "gemma3_text", "gpt_neo", "llama", "mixtral"])
def test_a_working_model_passes_without_changing_the_random_state(architecture, recwarn):
    config = {"is_decoder": True} if architecture == "bert" else {}
    state = torch.get_rng_state()
    check_model(ModelConfig(type=architecture, hidden_size=16, config=config), data_with())
    assert torch.equal(torch.get_rng_state(), state)
    assert not [one for one in recwarn if one.category is MixmixWarning]


def test_a_tokenizer_is_compared_by_its_tokens_and_not_by_their_number(tmp_path):
    model = save_model(tmp_path / "model")
    check_model(model, save_tokenizer(tmp_path / "model", WORDS, added=["<image>"]))
    with pytest.raises(InputError, match="trained with another tokenizer"):
        check_model(model, save_tokenizer(tmp_path / "other", WORDS[::-1]))
    with pytest.raises(InputError, match="vocabulary of 10, but the data has 11"):
        check_model(model, save_tokenizer(tmp_path / "larger", [*WORDS, "i"]))


def test_a_model_saved_without_its_tokenizer_is_judged_by_its_end_token(tmp_path):
    model = save_model(tmp_path / "model", eos_token_id=1)
    with pytest.warns(MixmixWarning, match="Cannot verify that"):
        check_model(model, save_tokenizer(tmp_path / "same", WORDS))
    with pytest.raises(InputError, match="trained with another tokenizer"):
        check_model(model, save_tokenizer(tmp_path / "other", WORDS[::-1]))


@pytest.mark.parametrize("name", ["", "config.json"])
def test_a_reference_with_no_weights_is_refused(name, tmp_path, capsys):
    AutoConfig.for_model("gpt2", n_embd=8, n_head=1).save_pretrained(tmp_path / "model")
    words = ["--data.path", write_corpus(tmp_path / "corpus"), "--out", tmp_path / "run"]
    words += ["--mixmax.objective", "excess", "--mixmax.reference", tmp_path / "model" / name]
    assert main(["train", *TINY_TEXT, *map(str, words)]) == 2
    assert "holds no weights" in capsys.readouterr().err
