import numpy as np
import pytest

from models import aim


@pytest.mark.parametrize("seed", [0, 1])
def test_the_detour_over_fewer_levels_gives_the_plain_solution(seed):
    rng = np.random.default_rng(seed)
    bath = aim.Discrete(rng.uniform(-2, 2, 80), rng.uniform(-0.06, 0.06, 80))
    fast = aim.Anderson(rng.uniform(1, 2), rng.uniform(-0.9, -0.3), bath).solve("placroix", 0.3).solution
    plain = aim.theory("placroix").solve(fast.values, 0.3)
    assert fast.steps < plain.steps / 2
    assert max(abs(x - plain.averages[name]).max() for name, x in fast.averages.items()) < 1e-8
    assert fast.warnings == plain.warnings
