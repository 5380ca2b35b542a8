"""The settings that every run has."""

from __future__ import annotations

from typing import Any, Literal, Self

from pydantic import Field, field_validator

from mixmix.config.section import Section, UserPath


class WandbConfig(Section):
    project: str | None = None
    """Log to this Weights & Biases project. Without one, W&B is not used."""
    entity: str | None = None
    """The team or user that owns the project."""
    mode: Literal["online", "offline"] | None = None
    """By default online if you are logged in, and offline if not."""


class RunConfig(Section):
    """What the configs of all tracks share."""

    track: str
    """markov, text or tabular."""
    out: UserPath | None = None
    """The run folder. By default runs/TRACK-ID, where ID follows from the other settings."""
    seed: int = Field(default=0, ge=0, lt=2**32)
    """Seeds every random choice of the run."""
    methods: list[str] = Field(default=["mixmax", "balanced"], min_length=1)
    """The methods to compare: built-in names, or MODULE:CLASS for a rule of your own."""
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
        """The same settings, with whatever they implied in that release spelt out."""
        return self

    def identity(self) -> dict[str, Any]:
        """The settings that decide the results. A run may continue with the others changed."""
        return self.model_dump(mode="json", exclude={"out", "wandb", "methods"})
