"""Find weights from models that you already have, one per group, without torch.

python examples/solve_from_scores.py
"""

import numpy as np
from scipy import stats

from mixmix import Scores, solve

models = {"narrow": stats.norm(0, 1), "shifted": stats.norm(1, 1), "wide": stats.norm(0, 1.2)}
samples = np.concatenate([model.rvs(3000, random_state=0) for model in models.values()])
groups = np.repeat(list(models), 3000)

# Every model scores every group's rows.
log_likelihood = np.column_stack([model.logpdf(samples) for model in models.values()])
mixture = solve(Scores(log_likelihood, groups, names=models), floors=0.05, bootstrap=50)

for name, weight, (low, high) in zip(mixture.names, mixture.weights, mixture.interval, strict=True):
    print(f"{name:8} {weight:.2f}  (95% interval {low:.2f} to {high:.2f})")
