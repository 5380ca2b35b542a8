import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from safetensors.numpy import save_file

from mixmix.files import atomic, remove_drafts, write_text

KILLED_AT_RENAME = """
import os, pathlib, sys
from mixmix.files import atomic, write_text

with atomic(pathlib.Path(sys.argv[1])) as draft:
    write_text(draft / "weights", "new")
    renames, rename = [], pathlib.Path.rename

    def rename_and_die(source, target):
        renames.append(rename(source, target))
        if len(renames) == int(sys.argv[2]):
            os._exit(9)

    pathlib.Path.rename = rename_and_die
"""


@pytest.mark.parametrize(("renames", "kept"), [(1, "old"), (2, "new"), (3, "new")])
def test_a_kill_while_a_folder_is_replaced_leaves_a_whole_one(tmp_path, renames, kept):
    write_text(tmp_path / "model" / "weights", "old")
    subprocess.run([sys.executable, "-c", KILLED_AT_RENAME, tmp_path / "model", str(renames)])
    remove_drafts(tmp_path)
    assert [path.name for path in tmp_path.iterdir()] == ["model"]
    assert (tmp_path / "model" / "weights").read_text() == kept


@pytest.mark.parametrize(("umask", "mode"), [(0o002, 0o664), (0o077, 0o600)])
def test_file_permissions_follow_the_umask_for_every_writer(tmp_path, umask, mode):
    before = os.umask(umask)
    try:
        with atomic(tmp_path / "model") as draft:
            write_text(draft / "config", "{}")
            save_file({"weight": np.zeros(2)}, draft / "weights")
    finally:
        os.umask(before)
    assert [path.stat().st_mode & 0o777 for path in tmp_path.glob("model/*")] == [mode, mode]


def test_a_failed_replacement_puts_the_old_folder_back(tmp_path, monkeypatch):
    write_text(tmp_path / "model" / "weights", "old")
    rename = Path.rename

    def fail_for_drafts(source, target):
        if source.name.startswith(".partial"):
            raise OSError(28, "No space left on device")
        return rename(source, target)

    monkeypatch.setattr(Path, "rename", fail_for_drafts)
    with pytest.raises(OSError, match="No space"), atomic(tmp_path / "model") as draft:
        write_text(draft / "weights", "new")
    assert [path.read_text() for path in tmp_path.glob("*/*")] == ["old"]
