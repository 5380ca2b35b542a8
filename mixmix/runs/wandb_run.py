"""Log a whole job to one Weights & Biases run, and resume that run when the job resumes."""

from __future__ import annotations

import os
import secrets
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import wandb
from wandb.sdk import wandb_setup
from wandb.sdk.lib import wbauth
from wandb.sdk.mailbox import HandleAbandonedError, MailboxClosedError

from mixmix.errors import InputError, warn
from mixmix.files import read_json, write_json
from mixmix.runs.base_config import RunConfig
from mixmix.runs.results import Result

_SERVICE_GONE = (ConnectionError, HandleAbandonedError, MailboxClosedError)


class WandbRun:
    def __init__(self, run: Any) -> None:
        self._run = run
        self._phases: set[str] = set()
        self._has_lost_service = False

    @classmethod
    @contextmanager
    def open(cls, config: RunConfig, folder: Path) -> Iterator[WandbRun]:
        record = folder / "wandb.json"
        if not record.exists():
            write_json(record, {"id": secrets.token_hex(8)})
        try:
            mode = _mode(config.wandb.mode)
            run = wandb.init(
                project=config.wandb.project,
                entity=config.wandb.entity,
                name=folder.resolve().name,
                id=read_json(record)["id"],
                resume="allow" if mode == "online" else None,
                mode=mode,
                dir=folder.resolve(),  # W&B's process may have started in another folder
                config=config.model_dump(mode="json"),
                settings=wandb.Settings(console="off", quiet=True),
            )
        except wandb.Error as error:
            raise InputError(f"W&B did not start: {error} Try --wandb.mode offline.") from error
        opened, status = cls(run), 1
        try:
            yield opened
            status = 0
        finally:
            with opened._tolerate_dead_service():
                run.finish(exit_code=status)
            if opened._has_lost_service:
                with suppress(*_SERVICE_GONE):
                    wandb.teardown()  # otherwise it fails at exit, with a traceback

    def log(self, phase: str, step: int, metrics: Mapping[str, float]) -> None:
        named = {f"{phase}/{name}": value for name, value in metrics.items()}
        with self._tolerate_dead_service():
            # Every phase counts from 0, so each needs its own axis or their curves would overlap.
            if phase not in self._phases:
                self._phases.add(phase)
                self._run.define_metric(f"{phase}/step", hidden=True)
                self._run.define_metric(f"{phase}/*", step_metric=f"{phase}/step")
            self._run.log({f"{phase}/step": step, **named})

    def summarise(self, result: Result, weights_file: Path) -> None:
        columns, rows = ["method", "group", "weight", "test_loss", "test_accuracy"], []
        for name, method in result.methods.items():
            by_group = (method.weights, method.test_loss, method.test_accuracy or {})
            rows += [[name, g, *(values.get(g) for values in by_group)] for g in result.group_sizes]
        with self._tolerate_dead_service():
            for name, method in result.methods.items():
                self._run.summary[f"{name}/worst_test_loss"] = method.worst_loss
                self._run.summary[f"{name}/mean_test_loss"] = method.mean_loss
            self._run.log({"comparison": wandb.Table(columns=columns, data=rows)})
            if weights_file.exists():
                artifact = wandb.Artifact(f"weights-{self._run.id}", type="mixture")
                artifact.add_file(str(weights_file))
                self._run.log_artifact(artifact)

    @contextmanager
    def _tolerate_dead_service(self) -> Iterator[None]:
        """Ignore errors from a dead W&B service process, and report the first one.

        A scheduler's SIGTERM kills that process at once, while the run still has to save.
        """
        try:
            yield
        except _SERVICE_GONE:
            if not self._has_lost_service:  # not a warning, which would become part of the result
                print("mixmix: W&B has stopped. Metrics still go to metrics/.", file=sys.stderr)
            self._has_lost_service = True


def _mode(asked: str | None) -> Any:
    """Choose the W&B mode: `asked`, or else the one that `wandb offline` or WANDB_MODE set.

    The mode is never online without a login, because the client would block to ask for one.
    """
    settings = wandb_setup.singleton().settings
    mode = asked or settings.mode
    if mode in ("offline", "dryrun", "disabled"):
        return mode
    # Unlike wandb.login, this neither contacts the server nor writes a file.
    host = settings.base_url
    if wbauth.authenticate_session(host=host, source="mixmix", prompt=False, update_session=False):
        return mode
    if asked or os.environ.get("WANDB_MODE"):
        raise InputError("W&B is not logged in. Run `wandb login`, or use --wandb.mode offline.")
    warn("W&B is not logged in, so this run is logged offline. Upload it with `wandb sync`.")
    return "offline"
