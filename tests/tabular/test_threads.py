import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from mixmix import MixMaxRegressor


@pytest.mark.parametrize(("is_set", "expected"), [(False, 1), (True, 2)])
def test_a_small_table_gets_one_thread_unless_the_user_chose(monkeypatch, is_set, expected):
    seen = set()

    class Watch:
        def on_stage_end(self, learner):
            pools = (pool for pool in threadpool_info() if pool["user_api"] == "openmp")
            seen.update(pool["num_threads"] for pool in pools)
            return learner.mixture

    monkeypatch.setenv("OMP_NUM_THREADS", "2")
    if not is_set:
        monkeypatch.delenv("OMP_NUM_THREADS")
    x = np.arange(100.0)
    with threadpool_limits(2, "openmp"):
        MixMaxRegressor(callback=Watch(), n_estimators=2).fit(x[:, None], x, groups=x % 2)
    assert seen == {expected}
