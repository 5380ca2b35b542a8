"""A method of your own, which the command runs beside the built-in ones.

cd examples
mixmix train --config markov.yaml --methods "[balanced,my_rules:ByLoss]"
"""

import numpy as np

from mixmix import Mixture, StageCallback


class ByLoss(StageCallback):
    """After each stage, favour the groups whose held-out loss is high."""

    def on_stage_end(self, learner):
        return Mixture(
            learner.mixture.weights * np.exp(learner.group_losses()), learner.mixture.names
        )
