"""Which settings may change when a command continues a stored run."""

import pytest

from mixmix import InputError
from mixmix.experiments.continuing import merge_with_stored
from mixmix.experiments.run_config import load_config
from mixmix.files import write_json
from mixmix.runs.folder import RunFolder


def config(words=""):
    shared = "--methods balanced --mixmax.target target.jsonl --mixmax.keep true"
    return load_config("finetune.yaml", f"{shared} {words}".split())


@pytest.mark.parametrize("change", ["max_drift 0.05", "train_on_target true"])
def test_a_finished_baseline_fixes_the_mixmax_settings_that_it_trained_with(tmp_path, change):
    folder, changed = RunFolder(tmp_path, writes=True), config(f"--mixmax.{change}")
    folder.save_config(config())
    write_json(tmp_path / "data.json", {})
    assert merge_with_stored(changed, folder) == changed

    write_json(tmp_path / "methods" / "balanced.json", {})
    with pytest.raises(InputError, match=f"holds a run with mixmax.{change.split()[0]} = "):
        merge_with_stored(changed, folder)
    assert merge_with_stored(config("--mixmax.caps 0.5"), folder).mixmax.caps == 0.5
