"""Test which W&B mode a run would use, with the real client's settings. No run is started."""

import pytest
import wandb
from click.testing import CliRunner
from wandb.cli.cli import offline
from wandb.sdk.lib import wbauth

from mixmix import InputError, MixmixWarning
from mixmix.runs.wandb_run import _mode

MADE_UP_KEY = "0" * 40


def reset_wandb():
    wbauth.unauthenticate_session(update_settings=False)
    wandb.teardown()


@pytest.fixture(autouse=True)
def new_user(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in "WANDB_MODE", "WANDB_API_KEY", "WANDB_IDENTITY_TOKEN_FILE", "NETRC", "WANDB_DIR":
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setenv("WANDB_CONFIG_DIR", str(tmp_path / "settings"))
    monkeypatch.setenv("WANDB_BASE_URL", "http://localhost:8080")
    reset_wandb()
    yield
    reset_wandb()


def test_wandb_offline_holds_for_a_user_who_is_logged_in(monkeypatch):
    monkeypatch.setenv("WANDB_API_KEY", MADE_UP_KEY)
    assert _mode(None) == "online"
    assert CliRunner().invoke(offline).exit_code == 0
    reset_wandb()
    assert _mode(None) == "offline"
    assert _mode("online") == "online"


@pytest.mark.parametrize(
    ("file", "entry"),
    [(".netrc", "machine localhost:8080"), (".netrc", "default"), ("_netrc", "default")],
)
def test_a_netrc_login_counts_as_logged_in(tmp_path, file, entry):
    (tmp_path / file).write_text(f"{entry}\n  login user\n  password {MADE_UP_KEY}\n")
    assert _mode(None) == "online"


def test_without_a_login_nothing_prompts():
    with pytest.warns(MixmixWarning, match="logged offline"):
        assert _mode(None) == "offline"
    with pytest.raises(InputError, match="not logged in"):
        _mode("online")
