import numpy as np
import pandas as pd
import pytest

from mixmix.experiments.tables.table_comparison import measure
from mixmix.tabular.table_experiment import fit, predictions_of
from reproduction import tabular
from reproduction.tabular_paper import Setting
from reproduction.trials import Study

pytestmark = pytest.mark.filterwarnings("ignore::mixmix.MixmixWarning")
SETTING = Setting("celeba", "Young", 2)
LEARNS = {"n_estimators": 5, "max_depth": 2, "learning_rate": 0.5}


@pytest.fixture
def file(tmp_path):
    rng = np.random.default_rng(0)
    names = ["Bald", "Bangs", "Smiling", "Male", "Pale_Skin"]
    table = pd.DataFrame(rng.choice([-1, 1], (2000, 5)), columns=names)
    table["Young"] = rng.choice([-1, 1], 2000, p=[0.2, 0.8])
    table["Attractive"] = np.sign(2 * table["Bald"] + table["Young"] + rng.normal(0, 2, 2000))
    table.to_csv(tmp_path / "celeba.csv", index=False)
    return str(tmp_path / "celeba.csv")


def test_a_trials_shared_fits_equal_the_estimators_own(file):
    setting = SETTING._replace(width=None)
    outcome = tabular.paper_trial(file, setting, 0, LEARNS, validate=False)
    outcome |= tabular.default_trial(file, setting, 0)
    train, test = tabular._dataset(file, "celeba", "Young").split(0.2, 0)
    for name, settings in {
        "by loss": {},
        "by accuracy": {"select_by": "accuracy"},
        "stopped balanced": {"method": "balanced"},
        "stopped natural": {"method": "natural"},
        "20 steps": {"method": "mixmax-paper", **LEARNS},
    }.items():
        model = fit(train, random_state=0, **settings)
        assert outcome[name]["loss"] == measure(predictions_of(model, test), test, {})[0].worst_loss


def test_only_the_grid_point_that_wins_on_validation_rows_is_tested(file, tmp_path, capsys):
    study = Study(tmp_path, full=True, trials=1, seed=0, data=None)
    outcome = tabular.tuned(study, file, SETTING, 0, [LEARNS, LEARNS | {"learning_rate": 0.0}])
    assert capsys.readouterr().out.count("'validate': False") == 1
    assert outcome == tabular.paper_trial(file, SETTING, 0, LEARNS, validate=False)
