"""Combine the proxies into one model by their mixture weights, with no further training."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from mixmix.mixture.mixture import Mixture, mixture_over
from mixmix.training.token_batch import sequence_starts


class Ensemble(torch.nn.Module):
    """Language model that mixes the proxies: p(sequence) = Σ λ_k p_k(sequence).

    It mixes whole sequences and not single tokens, so the proxies that give a prefix the highest
    likelihood dominate the next token. A sequence's first token is not predicted, as in training.

    Args:
        proxies: a CausalLM for each group, such as `ProxyTrainer.models`.
        weights: λ, the weight of each group's proxy.
    """

    log_weights: Tensor

    def __init__(self, proxies: Mapping[str, Any], weights: Mixture | Mapping[str, float]) -> None:
        super().__init__()
        self.proxies: Any = torch.nn.ModuleList(proxies.values())
        shares = mixture_over(list(proxies), weights).weights
        self.register_buffer("log_weights", torch.tensor(shares).log().float().view(-1, 1, 1))
        self.eval()

    def losses(self, data: Any) -> tuple[Tensor, Tensor]:
        """Compute each token's loss given the tokens before it.

        Args:
            data: a batch in any form that `CausalLM` accepts.

        Returns:
            The (B, T) losses, and a (B, T) mask of the tokens that count.
        """
        losses, masks = zip(*(proxy.losses(data) for proxy in self.proxies), strict=True)
        cumulative = (torch.stack(losses) * masks[0]).cumsum(2)
        if isinstance(data, Mapping) and "position_ids" in data:  # restart at each packed sequence
            is_start = sequence_starts(data["position_ids"])[:, 1:]
            cumulative = cumulative - (cumulative * is_start).cummax(2)[0]
        prefixes = (self.log_weights - cumulative).logsumexp(0)
        mixed = -prefixes.diff(dim=1, prepend=torch.zeros_like(prefixes[:, :1]))
        return mixed * masks[0], masks[0]

    def log_likelihood(self, data: Any) -> Tensor:
        """Compute each sequence's log-probability.

        Args:
            data: a batch in any form that `CausalLM` accepts.

        Returns:
            A (B,) tensor.
        """
        return -self.losses(data)[0].sum(1)

    def next_token(self, prefix: Tensor) -> Tensor:
        """Predict the token that follows each prefix.

        Args:
            prefix: (B, T) token ids, without padding.

        Returns:
            (B, V) log-probabilities over the vocabulary.
        """
        joint = []
        for proxy in self.proxies:
            log_probabilities = proxy(prefix).float().log_softmax(2)
            prefix_score = log_probabilities[:, :-1].gather(2, prefix[:, 1:, None]).sum(1)
            joint.append(prefix_score + log_probabilities[:, -1])
        return (self.log_weights + torch.stack(joint)).logsumexp(0).log_softmax(1)

    @torch.no_grad()
    def sample(
        self, prefix: Tensor, length: int, generator: torch.Generator | None = None
    ) -> Tensor:
        """Continue each prefix by sampling from the ensemble.

        Args:
            prefix: (B, T) token ids, without padding.
            length: number of tokens to add.
            generator: source of randomness. By default torch's global one.

        Returns:
            (B, T + length) token ids, starting with the prefix.
        """
        for _ in range(length):
            token = torch.multinomial(self.next_token(prefix).exp(), 1, generator=generator)
            prefix = torch.cat([prefix, token], dim=1)
        return prefix
