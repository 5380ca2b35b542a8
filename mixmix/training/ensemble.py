"""The other use of λ: mix the proxies themselves, and train nothing more."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from mixmix.mixture.mixture import Mixture, mixture_over
from mixmix.training.token_batch import sequence_starts


class Ensemble(torch.nn.Module):
    """The language model p(sequence) = Σ λ_k p_k(sequence).

    Whole sequences are mixed, not single tokens: the longer a prefix, the more the next token is
    left to the proxies that explain it. A sequence's first token is given, as in training.

    Args:
        proxies: a CausalLM for each group, such as `ProxyTrainer.models`.
        weights: λ.
    """

    log_weights: Tensor

    def __init__(self, proxies: Mapping[str, Any], weights: Mixture | Mapping[str, float]) -> None:
        super().__init__()
        self.proxies: Any = torch.nn.ModuleList(proxies.values())
        shares = mixture_over(list(proxies), weights).weights
        self.register_buffer("log_weights", torch.tensor(shares).log().float().view(-1, 1, 1))
        self.eval()

    def losses(self, data: Any) -> tuple[Tensor, Tensor]:
        """(B, T) each token's loss given those before it, and the mask of real tokens."""
        losses, masks = zip(*(proxy.losses(data) for proxy in self.proxies), strict=True)
        so_far = (torch.stack(losses) * masks[0]).cumsum(2)
        if isinstance(data, Mapping) and "position_ids" in data:  # each sequence starts afresh
            so_far = so_far - (so_far * sequence_starts(data["position_ids"])[:, 1:]).cummax(2)[0]
        prefixes = (self.log_weights - so_far).logsumexp(0)
        mixed = -prefixes.diff(dim=1, prepend=torch.zeros_like(prefixes[:, :1]))
        return mixed * masks[0], masks[0]

    def log_likelihood(self, data: Any) -> Tensor:
        """(B,) each sequence's log-probability."""
        return -self.losses(data)[0].sum(1)

    def next_token(self, prefix: Tensor) -> Tensor:
        """(B, V) the log-probabilities of the token after each (B, T) prefix."""
        joint = []
        for proxy in self.proxies:
            log_probabilities = proxy(prefix).float().log_softmax(2)
            explained = log_probabilities[:, :-1].gather(2, prefix[:, 1:, None]).sum(1)
            joint.append(explained + log_probabilities[:, -1])
        return (self.log_weights + torch.stack(joint)).logsumexp(0).log_softmax(1)

    @torch.no_grad()
    def sample(
        self, prefix: Tensor, length: int, generator: torch.Generator | None = None
    ) -> Tensor:
        """(B, T + length) each prefix, continued at random."""
        for _ in range(length):
            token = torch.multinomial(self.next_token(prefix).exp(), 1, generator=generator)
            prefix = torch.cat([prefix, token], dim=1)
        return prefix
