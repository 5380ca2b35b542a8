"""Which method the files in a run folder belong to."""

import pytest

from mixmix.runs.folder import RunFolder


@pytest.mark.parametrize(
    ("path", "owner"),
    [
        ("methods/mixmax.json", "mixmax"),
        ("search/mixmax", "mixmax"),
        ("models/mixmax", "mixmax"),
        ("models/mixmax-search", "mixmax"),
        ("checkpoints/mixmax.safetensors", "mixmax"),
        ("checkpoints/mixmax.previous.safetensors", "mixmax"),
        ("checkpoints/mixmax-run-795f9a.safetensors", "mixmax"),
        ("models/doremi-reference-2", "doremi"),
        ("methods/mixmax-paper.json", "mixmax-paper"),
        ("models/mixmax-paper", "mixmax-paper"),
        ("checkpoints/mixmax-paper.safetensors", "mixmax-paper"),
        ("checkpoints/mixmax-paper.previous.safetensors", "mixmax-paper"),
        ("checkpoints/doremi.Mine.safetensors", "doremi:Mine"),
    ],
)
def test_work_belongs_to_one_method_although_their_names_begin_alike(tmp_path, path, owner):
    (tmp_path / path).parent.mkdir()
    (tmp_path / path).touch()
    methods = ["mixmax", "mixmax-paper", "doremi", "doremi:Mine"]
    assert [name for name in methods if RunFolder(tmp_path).has_work_of(name)] == [owner]
