import pytest

from mixmix import InputError
from mixmix.config.loading import SHIPPED
from mixmix.experiments.run_config import load_config


def written(tmp_path, text, encoding="utf-8"):
    (tmp_path / "mine.yaml").write_bytes(text.encode(encoding))
    return tmp_path / "mine.yaml"


@pytest.mark.parametrize("name", sorted(path.name for path in SHIPPED.glob("*.yaml")))
def test_every_shipped_config_loads(name):
    assert "mixmax" in load_config(name).methods


def test_overrides_are_typed_and_keep_the_tracks_other_defaults(tmp_path):
    words = "--optim.learning_rate 1e-3 --trainer.devices=2 --methods [doremi,balanced] "
    words += "--data.text_field no --mixmax.caps.2018 0.5 --trainer.precision bf16-mixed"
    config = load_config(written(tmp_path, "track: text\ndata:\ntrainer:\n"), words.split())
    assert (config.optim.learning_rate, config.optim.warmup) == (0.001, 0.05)
    assert config.trainer == {"devices": 2, "precision": "bf16-mixed"}
    assert config.methods == ["doremi", "balanced"]
    assert (config.data.text_field, config.mixmax.caps) == ("no", {"2018": 0.5})


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
def test_a_config_saved_on_windows_reads_the_same(tmp_path, encoding):
    text = "track: text\r\ndata:\r\n  text_field: año  \r\n"
    assert load_config(written(tmp_path, text, encoding)).data.text_field == "año"


def test_a_config_pasted_from_a_web_page_reads_the_same(tmp_path):
    text = "track:\xa0Markov\xa0\ndata:\n\xa0\xa0chains:\xa02\xa0# two\n"
    assert load_config(written(tmp_path, text)).data.chains == 2


def test_the_home_folder_is_expanded():
    config = load_config(
        "text.yaml", ["--cache", "~/c", "--out", "~/o", "--model.checkpoint", "~/m"]
    )
    assert not any("~" in str(path) for path in (config.cache, config.out, config.model.checkpoint))


def test_a_file_in_this_folder_wins_over_a_shipped_one(tmp_path, monkeypatch):
    (tmp_path / "markov.yaml").write_text("track: markov\nseed: 9")
    monkeypatch.chdir(tmp_path)
    assert load_config("markov.yaml").seed == 9


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("--data.magnitud 3", "--data.magnitud is not a setting. Did you mean 'data.magnitude'"),
        ("--learning_rate 3", "Did you mean 'optim.learning_rate'"),
        ("--methods [mixmx]", "no method 'mixmx'. Did you mean 'mixmax'"),
        ("--batch_size many", "--batch_size: .*integer.*'many'"),
        ("--data.magnitude -1", "greater than 0"),
        ("--data.max_length 30", "Lower max_length"),
        ("--data 3", "is a section"),
        ("--seed", "--seed needs a value"),
        ("--trainer.logger true", "trainer.logger cannot be set"),
        ("--trainer.max_steps 0", "above 0"),
        ("--methods fixed", "go together"),
    ],
)
def test_a_bad_override_names_the_place_and_the_fix(words, message):
    with pytest.raises(InputError, match=message):
        load_config("markov.yaml", words.split())


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("track: markov\nsed: 1", "mine.yaml: sed is not a setting. Did you mean 'seed'"),
        ("track: markov\nseed: 1\nseed: 2", "line 3: 'seed' is set twice"),
        ("track: markov\ndata:\n\tchains: 2", "line 3.*spaces, not tabs"),
        ("track: txt", "Did you mean 'text'"),
        ("", "must hold"),
        ("format_version: 3\ntrack: markov", "Upgrade mixmix"),
        ("a: " + "[" * 5000, "nested past the limit"),
        ("a: &a [*a]", "past the limit"),
        ("#" * 2**21, "larger than the limit"),
    ],
    ids=lambda value: value[:20],
)
def test_a_broken_config_names_the_place_and_the_fix(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        load_config(written(tmp_path, text))


@pytest.mark.parametrize(
    ("words", "search"),
    [
        ("", "final"),
        ("--proxy.steps 9", "law"),
        ("--proxy.steps 9 --mixmax.stages 21 --mixmax.evidence validation", "law"),
        ("--proxy.steps 9 --mixmax.search final", "final"),
        ("--mixmax.search stages", "stages"),
        ("--mixmax.search proxy --mixmax.law false", "stages"),
        ("--mixmax.law true --mixmax.objective excess", "law"),
        ("--mixmax.objective excess", "stages"),
        ("--weights_only true", "law"),
    ],
)
def test_one_setting_chooses_the_search(words, search):
    assert load_config("text.yaml", words.split()).search == search


def test_an_old_file_with_stage_settings_keeps_the_staged_search_and_warns(tmp_path):
    file = tmp_path / "mine.yaml"
    file.write_text("track: text\nproxy: {steps: 9}\nmixmax: {stages: 21}")
    with pytest.warns(UserWarning, match="search: stages"):
        assert load_config(file).search == "stages"
    assert load_config(file, ["--mixmax.search", "law"]).search == "law"
    file.write_text(f"format_version: 2\n{file.read_text()}")
    assert load_config(file).search == "law"
