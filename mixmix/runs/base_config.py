"""Define the settings that every run has."""

from __future__ import annotations

from typing import Any, Literal, Self

from pydantic import Field, field_validator

from mixmix.config.section import Section, UserPath


class WandbConfig(Section):
    project: str | None = None
    """Log to this Weights & Biases project. Without one, W&B is not used."""
    entity: str | None = None
    """W&B team or user that owns the project."""
    mode: Literal["online", "offline"] | None = None
    """W&B logging mode. By default online if you are logged in, and offline if not."""


class RunConfig(Section):
    """Settings shared by the configs of all tracks."""

    track: str
    """Kind of run: markov, text or tabular."""
    out: UserPath | None = None
    """Output folder of the run. By default runs/TRACK-ID, where ID hashes the other settings."""
    seed: int = Field(default=0, ge=0, lt=2**32)
    """Seed for every random choice in the run."""
    methods: list[str] = Field(default=["mixmax", "balanced"], min_length=1)
    """Methods to compare: built-in names, or MODULE:CLASS for a rule of your own."""
    wandb: WandbConfig = WandbConfig()

    @field_validator("methods", mode="before")
    @classmethod
    def _split_methods(cls, value: Any) -> Any:
        return [name.strip() for name in value.split(",")] if isinstance(value, str) else value

    @field_validator("methods")
    @classmethod
    def _drop_repeats(cls, methods: list[str]) -> list[str]:
        return list(dict.fromkeys(methods))

    def as_release_0_2_read_it(self) -> Self:
        """Return this config with the values that release 0.2 inferred from it set explicitly."""
        return self

    def identity(self) -> dict[str, Any]:
        """Return the settings that affect results. A resumed run may not change them."""
        return self.model_dump(mode="json", exclude={"out", "wandb", "methods"})
