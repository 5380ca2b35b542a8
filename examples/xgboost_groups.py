"""Train one XGBoost model that also predicts well for a small group.

python examples/xgboost_groups.py
"""

import numpy as np
import pandas as pd
from sklearn.model_selection import train_test_split

from mixmix import MixMaxClassifier, WorstGroupScorer

rng = np.random.default_rng(0)
clinic = rng.choice(["city", "village"], 6000, p=[0.9, 0.1])
X = pd.DataFrame({"dose": rng.normal(size=6000), "smoker": rng.choice(["yes", "no"], 6000)})
y = X["dose"] + rng.normal(size=6000) > np.where(clinic == "village", 1.5, 0)
X_train, X_test, y_train, y_test, groups, test_groups = train_test_split(
    X, y, clinic, random_state=0
)

for method in ("natural", "mixmax"):
    model = MixMaxClassifier(method=method, random_state=0).fit(X_train, y_train, groups=groups)
    loss = -WorstGroupScorer()(model, X_test, y_test, groups=test_groups)
    print(
        f"{method}: worst test loss {loss:.3f}, with {model.weights_['village']:.0%} on the village"
    )
