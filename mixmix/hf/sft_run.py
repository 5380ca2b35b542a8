"""Prepare all the datasets of an SFT trainer by one rule, around TRL's own preparation."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext, suppress
from typing import Any

from mixmix.corpus.rendering import Renderer, stop_also_at
from mixmix.corpus.tokenizer_files import wrap_tokenizer
from mixmix.errors import InputError, listed, suggest, warn
from mixmix.hf.named_datasets import first_row
from mixmix.hf.parent import override_attributes
from mixmix.hf.sft_examples import SftSet, counts_prompts, is_stock, rendered
from mixmix.hf.trl_formats import has_completions, has_turns
from mixmix.report.examples_table import SetAccount

FieldChoice = Sequence[str] | Callable[[dict[str, Any]], Mapping[str, Any]]
"""The names of a record's fields, ending with its answer's, or a function that rewrites it."""


class SftRun:
    """Chooses who tokenises a run's conversations, and which of their tokens count.

    TRL does, if it reads them all and they are in one form. Otherwise mixmix's `Renderer` does.
    """

    def __init__(self, args: Any, fields: FieldChoice | Mapping[str, FieldChoice] | None) -> None:
        self._args, self._fields = args, fields
        self.sets: dict[str, SftSet] = {}
        """Every source, target and evaluation set, by the words that name it in a message."""
        self.renderer: Renderer | None = None
        """Set by `choose_rule`, if there are conversations. It is also used to inspect them."""
        self.renders = self._assistant_only = False

    def read(self, what: str, name: str, dataset: Any) -> Any:
        """Add a dataset to the run, and return it in a form that TRL reads."""
        choice = self._fields.get(name) if isinstance(self._fields, Mapping) else self._fields
        names = [choice] if isinstance(choice, str) else None if callable(choice) else choice
        if callable(choice):
            dataset = dataset.map(choice, remove_columns=list(first_row(dataset)))
        for field in names or ():
            if field.partition(".")[0] not in (columns := first_row(dataset)):
                if isinstance(self._fields, Mapping):
                    raise InputError(f"{name!r} has no field {field!r}. {suggest(field, columns)}")
                names = None  # they are the fields of another dataset
        text_field = getattr(self._args, "dataset_text_field", "text")
        self.sets[what] = SftSet(name, dataset, text_field, names)
        return self.sets[what].in_trl_form()

    def without_trls_checks(self, tokenizer: Any) -> AbstractContextManager[None]:
        """Hide `assistant_only_loss` from the parent's `__init__`, unless TRL will tokenise.

        TRL refuses it for data and templates that need no special care here.
        """
        self._assistant_only = getattr(self._args, "assistant_only_loss", False)
        if self._assistant_only and not self._leaves_it_to_trl(tokenizer):
            return override_attributes(self._args, assistant_only_loss=False)
        return nullcontext()

    def choose_rule(self, args: Any, tokenizer: Any, can_render: bool) -> None:
        """Decide how conversations become tokens, once the parent has set up its tokenizer."""
        sets = self.sets.values()
        if not self._chats:
            return
        own = getattr(tokenizer, "tokenizer", tokenizer)
        template = (self._assistant_only and _training_template(tokenizer)) or None
        with override_attributes(args, assistant_only_loss=self._assistant_only):
            wrapped = wrap_tokenizer(own, template or tokenizer.chat_template)
            self.renderer = Renderer(wrapped, counts_prompts(sets, args))
        # A processor's template may only read content that is a list of parts.
        can_render &= own is tokenizer or self.renderer.end_of_turn() is not None
        self.renders = can_render and not self._leaves_it_to_trl(tokenizer)
        if self.renders:
            # The saved model must be prompted, and must stop, as it was taught.
            tokenizer.chat_template = tokenizer.chat_template or wrapped.chat_template
        elif not (is_stock(sets) or self._assistant_only):
            self._warn_of_differences()

    @property
    def joins_pairs(self) -> bool:
        """True if TRL joins the run's prompts and completions as plain text, with no template."""
        return {one.form for one in self._chats} == {"text pairs"} and not self.renders

    def finish(self, model: Any) -> None:
        """Make the model stop at the token that ends its answers."""
        if self.renders and self.renderer and getattr(model, "generation_config", None):
            stop_also_at(model, self.renderer.end_of_turn())

    def tokens(
        self, name: str, dataset: Any, processes: int | None, answers_only: bool = False
    ) -> Any:
        """Tokenise a dataset's conversations. Return None if it has none, or TRL is to do it.

        With `answers_only`, they are rendered even then, and their prompts never count.
        """
        row, renderer = first_row(dataset), self.renderer
        is_chat = "input_ids" not in row and (has_turns(dataset) or has_completions(dataset))
        if not (renderer and is_chat and (self.renders or (answers_only and "messages" in row))):
            return None
        return rendered(
            name, dataset, Renderer(renderer.tokenizer) if answers_only else renderer, processes
        )

    def account(self, what: str) -> SetAccount:
        """Return a set's form and unused fields, and warn of what its conversations lose."""
        one = self.sets[what]
        is_templated = self.renders or one.form != "text pairs"
        parts = set(one.unused_parts(self.renderer if is_templated else None))
        if one.has_marks and (not self.renders or (self.renderer and self.renderer.counts_prompts)):
            parts.add("the marks that exclude an answer from the loss")
        if parts:
            warn(f"Not used in the conversations of {what}: {listed(sorted(parts), most=12)}.")
        return SetAccount(
            forms=sorted({str(example.form) for example in one.sample}) or [str(one.form)],
            unused={name for example in one.sample for name in example.unused_fields()},
        )

    @property
    def _chats(self) -> list[SftSet]:
        return [one for one in self.sets.values() if one.conversations]

    def _leaves_it_to_trl(self, tokenizer: Any) -> bool:
        forms = {one.form for one in self._chats}
        if not is_stock(self.sets.values()) or not forms:
            return not forms
        if forms == {"text pairs"}:
            return not self._assistant_only
        if tokenizer is None or getattr(self._args, "chat_template_path", None):  # not loaded yet
            return True
        needs_tags = self._assistant_only and _training_template(tokenizer) is False
        return bool(tokenizer.chat_template) and not needs_tags

    def _warn_of_differences(self) -> None:
        if len({one.has_prompts for one in self._chats}) > 1:
            warn(
                "This trainer tokenises each form in its own way: prompts count in the loss for "
                "`messages`, and not for prompts and completions. Give all the datasets one form, "
                "or set assistant_only_loss=True."
            )


def _training_template(tokenizer: Any) -> Any:
    """Return TRL's template that marks answers: None if the tokenizer's does, False if unknown."""
    from trl.chat_template_utils import get_training_chat_template

    with suppress(ValueError):
        if tokenizer.chat_template:
            return get_training_chat_template(tokenizer, require_prefix_preservation=False)
    return False
