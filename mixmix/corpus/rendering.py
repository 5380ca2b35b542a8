"""Turn conversations into tokens, and say which of them count in the loss.

The command, the Trainers and `keep` all render their conversations here.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import takewhile
from typing import Any

from mixmix.corpus.tokenizer import Tokenizer, Turns
from mixmix.readers.conversations import READER_VERSION, Conversation
from mixmix.readers.fields import BrokenRecordError
from mixmix.readers.record_forms import TokenIds

_MARKER_TOKENS = 4


@dataclass
class Renderer:
    """Renders conversations with a tokenizer's chat template, by one rule."""

    tokenizer: Tokenizer
    counts_prompts: bool = False
    """True if every token counts in the loss, and False if only the answers do."""
    version: int = READER_VERSION

    def parts(self, conversation: Conversation) -> Turns:
        """Render a conversation as text. With no answer that counts, it is one open prompt."""
        if not conversation.answers:
            return [self._template.prompt(conversation)]
        parts = self._template.parts(conversation)
        return ["", "".join(parts)] if self.counts_prompts else parts

    def tokens(self, conversations: Sequence[Conversation]) -> list[TokenIds]:
        return self.tokenizer.encode_turns(list(map(self.parts, conversations)))

    def unused(self, conversation: Conversation, parts: Turns) -> Iterator[str]:
        """Describe what the reader or the template left out of a conversation's `parts`."""
        yield from conversation.unused
        yield from self._template.unused_parts(conversation, "".join(parts))

    def end_of_turn(self) -> int | None:
        """Return the id of the special token that ends an answer, or None if there is none."""
        turns = [{"role": "user", "content": "Hi"}, {"role": "assistant", "content": "Hello"}]
        try:
            ending = "".join(self.parts(Conversation(turns, [1]))).rpartition("Hello")[2]
        except BrokenRecordError:  # the template wants more, such as a system prompt
            return None
        (tokens,) = self.tokenizer.encode_turns([[ending]])
        return next((one for one in tokens.ids.tolist() if one in self.tokenizer.special_ids), None)

    def answer_marker(self) -> tuple[int, ...]:
        """Return the last few tokens of every prompt, after which its answer begins."""
        prompts = [Conversation([{"role": "user", "content": text}], []) for text in ("a", "1?")]
        try:
            first, second = (
                one.ids[::-1][:_MARKER_TOKENS].tolist() for one in self.tokens(prompts)
            )
        except BrokenRecordError:
            return ()
        shared = takewhile(lambda pair: pair[0] == pair[1], zip(first, second, strict=False))
        return tuple(token for token, _ in shared)[::-1]

    @cached_property
    def _template(self) -> Any:
        from mixmix.corpus.chat import ChatTemplate  # plain text needs no Jinja

        tokenizer = self.tokenizer
        source = tokenizer.chat_template
        return ChatTemplate(source, tokenizer.settings, tokenizer.special, self.version)

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key != "_template"}


def stop_also_at(model: Any, token: int | None) -> None:
    """Add `token` to the tokens at which a transformers model stops generating."""
    stops = model.generation_config.eos_token_id
    stops = [stops] if isinstance(stops, int) else list(stops or ())
    if token is not None and token not in stops:
        model.generation_config.eos_token_id = [*stops, token]
