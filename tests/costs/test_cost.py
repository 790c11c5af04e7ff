"""The analysis of how a run's length grows with the number of fluctuating parameters."""

import math

import numpy as np
import pytest
import toys
from scipy import stats

import tipcal
from tipcal.config.loading import ModelSource
from tipcal.config.settings import CostSettings
from tipcal.costs.analysis import measure_baseline, measure_subset, summarise_cost
from tipcal.notices import Code
from tipcal.records.results import SubsetCost
from tipcal.simulation.factory import simulator_for
from tipcal.study.study import CostStudy
from tipcal.study.subsets import choose_subsets


def cost_study(model="double_well", parameters=("p1", "p2", "p3", "p4"), **settings):
    given = CostSettings(model="", parameters=parameters, **settings)
    return CostStudy("cost", given, ModelSource(model))


@pytest.fixture(scope="module")
def baseline():
    study = cost_study(parameters=dict.fromkeys(["p1", "p2", "p3", "p4"], 0.05), baseline_repeats=5)
    return measure_baseline(study, simulator_for(study.setup))


def synthetic_subset(subset, lengths, finished=True):
    """Return the record of a subset with two runs. The second may be left unfinished."""
    return SubsetCost(
        included=np.isin(np.arange(4), subset),
        threshold=1.0,
        length=np.array(lengths, float),
        finished=np.array([True, finished]),
        tipped=np.zeros(2, bool),
        steps=0,
    )


@pytest.mark.slow
def test_a_trajectory_is_extended_and_not_restarted(baseline):
    study = cost_study(increment=500, repeats=3)
    simulator = simulator_for(study.setup)
    result = measure_subset(
        study, simulator, baseline.replace(variance=baseline.variance / 20), (0, 1)
    )
    assert result.finished.all()
    assert result.length.mean() > 10_000
    assert simulator.steps < 2.5 * result.length.sum()


@pytest.mark.slow
def test_the_length_grows_as_the_variance_asked_for_shrinks():
    study = cost_study(toys.two_pools(), ["source", "fast"], observables=["quick"], increment=200)
    measured = measure_baseline(study, simulator_for(study.setup))
    stricter = [measured.replace(variance=measured.variance / k) for k in (10, 40)]
    lengths = [measure_subset(study, simulator_for(study.setup), each, (0, 1)) for each in stricter]
    assert lengths[1].length.mean() / lengths[0].length.mean() == pytest.approx(4, rel=0.3)


def test_a_capped_subset_is_marked_and_its_size_is_left_out(baseline):
    study = cost_study(max_length=2000, repeats=2)
    impossible = baseline.replace(variance=0 * baseline.variance)
    capped = measure_subset(study, simulator_for(study.setup), impossible, (0, 1, 2))
    assert capped.length.tolist() == [2000, 2000]
    others = [synthetic_subset(range(size), [5000 * size**2] * 2) for size in (2, 3, 4)]
    cost = summarise_cost(study, baseline, [*others, capped])
    assert cost.capped.tolist() == [False, False, False, True]
    assert np.isnan(cost.trajectory_length[-1]) and np.isnan(cost.mean_length[1])
    assert cost.exponent == pytest.approx(2)
    assert [each.code for each in cost.warnings] == [Code.EXPONENT_UNRELIABLE]


def test_the_exponent_and_its_interval_are_those_of_a_regression(baseline):
    means = {2: 4100, 3: 7000, 4: 19_000}
    cost = summarise_cost(
        cost_study(), baseline, [synthetic_subset(range(k), [m, m]) for k, m in means.items()]
    )
    line = stats.linregress(np.log(list(means)), np.log(list(means.values())))
    assert cost.exponent == pytest.approx(line.slope)
    np.testing.assert_allclose(
        cost.exponent_interval, stats.t.interval(0.95, 1, line.slope, line.stderr)
    )


@pytest.mark.parametrize(
    ("count", "budget"), [(5, 200), (5, 26), (6, 20), (12, 200), (300, 60), (9, 1)]
)
def test_subsets_are_all_there_or_sampled_within_the_budget(count, budget):
    names = {f"parameter_{i}": 1.0 for i in range(count)}
    model = tipcal.Model(lambda x, p: x, dt=1, state=[0], parameters=names, noise=1)
    subsets = list(choose_subsets(cost_study(model, names, subsets=budget)).values())
    every = sum(math.comb(count, size) for size in range(2, count + 1))
    assert len(set(subsets)) == len(subsets) == min(every, budget)
    assert budget == 1 or {2, count} <= {len(subset) for subset in subsets}
