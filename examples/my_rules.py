"""Define a method of your own, which `mixmix train` compares with the built-in ones.

cd examples
mixmix train --config markov.yaml --methods "[balanced,my_rules:ByLoss]"
"""

import numpy as np

from mixmix import Mixture, StageCallback


class ByLoss(StageCallback):
    """After each stage, give more weight to the groups with a high held-out loss."""

    def on_stage_end(self, learner):
        return Mixture(
            learner.mixture.weights * np.exp(learner.group_losses()), learner.mixture.names
        )
