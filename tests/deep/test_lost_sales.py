"""The lost-sales test bed against Zipkin's (2008) optimal costs."""

import numpy as np
import pytest

import olq_torch as olq


@pytest.mark.parametrize(("penalty", "lead_time", "cost"), [(4, 1, 9.82), (39, 2, 26.21)])
def test_geometric_demand_has_the_published_optimum(penalty, lead_time, cost):
    env = olq.make_env("lost-sales", distribution="geometric", penalty=penalty, lead_time=lead_time)
    assert -olq.mdp.solve(env.unwrapped.model).gain == pytest.approx(cost, abs=0.005)


def test_geometric_demand_is_drawn_as_the_model_has_it():
    recipe, rng = (
        olq.make_env("lost-sales", distribution="geometric").recipe,
        np.random.default_rng(0),
    )
    drawn = np.bincount(recipe.draw(rng, 20_000)) / 20_000
    assert drawn[:10] == pytest.approx(recipe.demand_chances()[:10], abs=0.01)
