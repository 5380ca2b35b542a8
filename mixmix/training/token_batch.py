"""Read a language model's batch in any of the forms that transformers' collators produce."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from mixmix.data.windows import PAD
from mixmix.errors import InputError

BOUNDARY_KEYS = ("cu_seq_lens_q", "cu_seq_lens_k", "max_length_q", "max_length_k", "seq_idx")
"""Sequence-boundary keys that a padding-free collator may add for the attention kernels."""


class TokenBatch(NamedTuple):
    """Input tokens and next-token targets of a batch, with positions if its rows are packed."""

    tokens: Tensor
    """(B, T + 1) token ids, with PAD after a row's end."""
    targets: Tensor
    """(B, T) next token to predict at each position, or PAD where no loss counts."""
    has_labels: bool = False
    """True if the batch came with `labels`, so that the targets may differ from the tokens."""
    positions: Tensor | None = None
    """(B, T + 1) position ids. A new sequence starts wherever they do not rise by one."""

    @classmethod
    def of(cls, data: Any) -> TokenBatch:
        tokens = as_tokens(data)
        if not isinstance(data, Mapping):
            return cls(tokens, tokens[:, 1:])
        targets = tokens[:, 1:]
        if (labels := data.get("labels")) is not None:
            if labels.shape != tokens.shape:
                raise InputError(
                    f"labels have shape {tuple(labels.shape)} and input_ids {tuple(tokens.shape)}. "
                    "Give a label for each token, unshifted, with -100 where no loss counts."
                )
            targets = labels[:, 1:].long().masked_fill(targets == PAD, PAD)
        if (positions := data.get("position_ids")) is not None:
            positions = positions.long().expand_as(tokens)
            targets = targets.masked_fill(sequence_starts(positions)[:, 1:], PAD)
        return cls(tokens, targets, labels is not None, positions)

    def unpacked(self) -> tuple[TokenBatch, tuple[Tensor, Tensor]]:
        """Split packed rows into one padded row per sequence.

        Returns:
            The new batch, and an index that maps its losses back to the packed (B, T) layout.
        """
        assert self.positions is not None
        starts = (sequence_starts(self.positions) & (self.tokens != PAD)).flatten()
        rows = starts.cumsum(0) - 1
        columns = torch.arange(len(rows), device=rows.device) - starts.nonzero()[rows, 0]
        index = rows.view_as(self.tokens), columns.view_as(self.tokens)
        shape = (int(rows[-1]) + 1, max(int(columns.max()), 1) + 1)
        tokens, targets = (self.tokens.new_full(shape, PAD) for _ in range(2))
        tokens[index] = self.tokens
        predicted = index[0][:, 1:], index[1][:, 1:]
        targets[predicted] = self.targets
        places = predicted[0], (predicted[1] - 1).clamp(min=0)
        return TokenBatch(tokens, targets[:, 1:], self.has_labels), places


def as_tokens(data: Any) -> Tensor:
    """Extract a batch's (B, T + 1) token ids, with PAD after each row's end."""
    if isinstance(data, list | tuple) and len(data) == 1:  # from a TensorDataset
        (data,) = data
    tokens = data.get("input_ids") if isinstance(data, Mapping) else data
    if not torch.is_tensor(tokens):
        raise InputError(
            "A language model's example is a row of token ids, or a mapping with `input_ids`. "
            "Tokenise text first, and give labels under the key `labels`."
        )
    if tokens.ndim != 2 or tokens.shape[1] < 2:
        raise InputError(
            f"Examples must be rows of two or more tokens, but a batch has shape "
            f"{tuple(tokens.shape)}. Cut a flat array into rows: "
            "tokens[: len(tokens) // length * length].reshape(-1, length)."
        )
    if not isinstance(data, Mapping) or (mask := data.get("attention_mask")) is None:
        return tokens.long()
    if tokens.is_cpu and not mask[:, 0].all():
        raise InputError('Sequences must be padded on the right: set padding_side="right".')
    return tokens.long().masked_fill(mask == 0, PAD)


def sequence_starts(positions: Tensor) -> Tensor:
    """Mark the first token of each sequence, where the position id does not rise by one."""
    return positions.diff(dim=1, prepend=positions[:, :1]) != 1


def is_flattened(data: Any, examples: int) -> bool:
    """Return True if a padding-free collator has joined several examples into one row.

    Raise InputError if the row's `position_ids` do not mark where each example starts.
    """
    if examples == 1 or not isinstance(data, Mapping) or not torch.is_tensor(data.get("input_ids")):
        return False
    if len(data["input_ids"]) != 1:
        return False
    positions = data.get("position_ids")
    if positions is None or (positions.is_cpu and sequence_starts(positions).sum() != examples):
        raise InputError(
            f"The collator joined {examples} examples into one row. It must either keep one row "
            "for each example, or give position_ids that restart exactly where each example begins."
        )
    return True


def example_masks(positions: Tensor, examples: int, length: int) -> Tensor:
    """Return an (examples, length) mask of each example's tokens in a padding-free row.

    Only the last `length` tokens of the row are covered.
    """
    owners = sequence_starts(positions).cumsum(1)[:, -length:] - 1
    return owners == torch.arange(examples, device=owners.device)[:, None]
