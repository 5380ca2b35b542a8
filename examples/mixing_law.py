"""Find the mixture for a large model from twelve small runs and three large ones.

`train` simulates your trainer. It returns each run's weights and its held-out loss on each domain.
"""

import numpy as np
import pandas as pd

from mixmix import MixingLaw

DOMAINS = ["web", "code", "maths"]
TRANSFER = np.array([[1, 0.05, 0.05], [0.05, 1, 0.2], [0.1, 0.3, 1]])
rng = np.random.default_rng(0)


def train(runs, base_losses):
    weights = rng.dirichlet(np.ones(3), runs)
    losses = (
        base_losses + (weights @ TRANSFER.T + 0.02) ** -0.2 + rng.normal(0, 0.003, weights.shape)
    )
    return pd.DataFrame(weights, columns=DOMAINS), pd.DataFrame(losses, columns=DOMAINS)


small = MixingLaw().fit(*train(12, base_losses=[2.0, 1.9, 1.9]))
large = small.calibrate(*train(3, base_losses=[1.2, 1.0, 1.3]))

for name, law in [("small", small), ("large", large)]:
    mixture = law.solve("worst", floors=0.05)
    low, high = law.predict_interval(mixture)
    print(f"For the {name} model:")
    for j, domain in enumerate(DOMAINS):
        print(f"  {domain:6} {mixture.weights[j]:4.0%}, loss {low[0, j]:.2f} to {high[0, j]:.2f}")
