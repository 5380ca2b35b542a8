"""Per-group proxies and their scores, kept by content so that no run makes them twice."""

from __future__ import annotations

import zipfile
from collections.abc import Iterator, MutableMapping
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from mixmix.data.datamodule import MixMaxDataModule
from mixmix.data.groups import Groups
from mixmix.data.ranks import Ranks
from mixmix.files import atomic, write_json
from mixmix.runs.folder import digest
from mixmix.runs.language.config import PLACEMENT
from mixmix.runs.language.lab import Lab
from mixmix.runs.language.models import load_module, new_module, save_model
from mixmix.training.language import CausalLM
from mixmix.training.proxies import ProxyTrainer
from mixmix.training.scoring import Scored

FORMAT_VERSION = 1


class CachedProxies(ProxyTrainer):
    """The proxies of `lab`'s groups, with `holdout` of the training data kept back if above 0."""

    def __init__(self, lab: Lab, cache: Path, holdout: float = 0.0) -> None:
        config, task = lab.config, lab.task
        super().__init__(
            lambda: new_module(config.training(proxy=True), task),
            spread=config.proxy.spread,
            **config.trainer_arguments(proxy=True),
        )
        self._lab, self._holdout = lab, holdout
        self.data = lab.data(holdout=holdout)
        start = config.training(proxy=True)["model"]["checkpoint"]
        recipe = [FORMAT_VERSION, config.training(proxy=True), _stamp(start), task.context, holdout]
        self.folders = {g: cache / digest([recipe, g, task.fingerprints[g]]) for g in task.names}
        self.models = _Shelf(self.folders, lab)

    @cached_property
    def flops(self) -> float:
        """What training all the proxies costs, whether or not this run had to."""
        lab, total = self._lab, 0
        for name in self.data.names:
            own = self.data.train.select({name: None})
            feed = MixMaxDataModule(own, holdout=0, batch_size=self.data.batch_size)
            total += lab.steps(feed, proxy=True) * lab.accumulate * self.data.batch_size
        return 6 * self._new(0).model.num_parameters() * total * lab.task.context

    def fit(self, data: MixMaxDataModule | None = None) -> CachedProxies:
        if not self.fits:
            with self._lab.stop.put_off():
                super().fit(self.data)
        return self

    def _fit(self, module: Any, feed: MixMaxDataModule, arguments: dict[str, Any]) -> None:
        placement = {key: value for key, value in arguments.items() if key in PLACEMENT}
        self._lab.fit(self._phase(feed.names), module, feed, proxy=True, placement=placement)

    def _keep(self, job: tuple[str, ...], models: dict[str, Any]) -> None:
        super()._keep(job, models)
        if self._lab.folder.writes:
            self._lab.snapshots(self._phase(job)).clear()

    def _phase(self, job: tuple[str, ...]) -> str:
        """A name that is safe for a file, whatever the groups are called."""
        numbers = "-".join(str(self.data.names.index(name)) for name in job[:3])
        return f"proxy-{numbers}" + (f"-holdout-{self._holdout:g}" if self._holdout else "")

    def _score(self, proxy: str, groups: Groups, batch_size: int) -> Scored:
        parts = [self._score_one(proxy, groups.select({g: None}), batch_size) for g in groups.names]
        loss, size = np.concatenate(parts, axis=1)
        return Scored(loss, size, np.repeat(np.arange(len(parts)), groups.sizes))

    def _score_one(self, proxy: str, group: Groups, batch_size: int) -> np.ndarray:
        path = self.folders[proxy] / "scores" / f"{group.fingerprint()}.npz"
        stored = Ranks.of().gather(_read_scores(path) if self._lab.folder.writes else None)[0]
        if stored is None:
            stored = np.stack(super()._score(proxy, group, batch_size)[:2])
            if self._lab.folder.writes:
                with atomic(path) as draft:
                    np.savez(draft, format_version=FORMAT_VERSION, loss_and_size=stored)
        return stored


class _Shelf(MutableMapping[str, Any]):
    """Models on disk. One at a time is in memory, however many groups there are."""

    def __init__(self, folders: dict[str, Path], lab: Lab) -> None:
        self._folders = folders
        self._lab = lab
        self._open: dict[str, CausalLM] = {}

    def __getitem__(self, group: str) -> CausalLM:
        if group not in self._open:
            self._open = {group: load_module(self._folders[group])}
        return self._open[group]

    def __setitem__(self, group: str, module: CausalLM) -> None:
        if self._lab.folder.writes and group not in set(self):
            with atomic(self._folders[group]) as draft:
                save_model(module.model, draft)
                self._lab.task.save_tokenizer(draft)
                write_json(draft / "proxy.json", {"group": group}, FORMAT_VERSION)
        Ranks.of().gather(None)  # the others read it next

    def __delitem__(self, group: str) -> None:
        raise TypeError("Cached proxies are shared between runs, so no run deletes one.")

    def __iter__(self) -> Iterator[str]:
        return (group for group, folder in self._folders.items() if folder.exists())

    def __len__(self) -> int:
        return sum(1 for _ in self)


def _read_scores(path: Path) -> np.ndarray | None:
    try:
        with np.load(path) as stored:
            return stored["loss_and_size"] if stored["format_version"] == FORMAT_VERSION else None
    except (OSError, EOFError, KeyError, ValueError, zipfile.BadZipFile):
        return None


def _stamp(checkpoint: str | None) -> list[tuple[str, int, int]]:
    """Tells a local checkpoint from a later one saved under the same name."""
    path = Path(checkpoint or "")
    files = sorted(path.glob("*")) if checkpoint and path.is_dir() else [path]
    return [(f.name, f.stat().st_size, f.stat().st_mtime_ns) for f in files if f.is_file()]
