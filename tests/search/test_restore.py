"""Restoring holds that are known functions of the parameters' coordinates.

The parameters are positive with a scale of 1, so their coordinates x are their logarithms. The
least correction is least in the 1-norm of x.
"""

import numpy as np
import pytest

from tipcal.errors import HoldsNotMet, LeftBasin, ModelFailure
from tipcal.model.equilibrium import Equilibrium
from tipcal.model.parameter_space import ParameterSpace
from tipcal.search.holds import Holds
from tipcal.search.restoration_problem import RestorationProblem
from tipcal.search.restore import broyden_update, restore_after_step, restore_from_afar

TOLERANCE = 1e-3


class Toy:
    """A model of two parameters, whose outputs `function(x)` are to be held at `wanted`."""

    def __init__(self, function, wanted, lower=(-10, -10), upper=(10, 10), in_basin=lambda x: True):
        self.function = function
        self.in_basin = in_basin
        self.visited = []
        count = len(wanted)
        holds = Holds(
            ["first", "second"][:count],
            np.arange(count),
            np.arange(count),
            statistic=np.full(count, ""),
            record_index=np.full(count, -1),
            centre=np.array(wanted, float),
            tolerance=np.full(count, TOLERANCE),
            usable_fraction=np.full(count, 0.9),
            record_estimates=None,
            dt=1,
        )
        space = ParameterSpace(
            "ab", np.arange(2), np.ones(2), np.ones(2, bool), np.exp(lower), np.exp(upper)
        )
        self.problem = RestorationProblem(
            holds,
            space,
            settle=lambda start, values: self.equilibrium(np.log(values)),
            held_values=lambda equilibrium: equilibrium.outputs,
            require_same_basin=self.require_same_basin,
        )

    def equilibrium(self, x):
        x = np.array(x, float)
        self.visited.append(x)
        return Equilibrium(np.exp(x), x, np.atleast_1d(self.function(x)))

    def require_same_basin(self, old, new):
        if not self.in_basin(new.state):
            raise LeftBasin("it tipped")

    def after_step(self, x=(0, 0), slopes=None, radius=1):
        return restore_after_step(self.problem, self.equilibrium(x), slopes, radius).state

    def from_afar(self, x=(0, 0), slopes=None):
        return restore_from_afar(self.problem, self.equilibrium(x), slopes).state


both_algorithms = pytest.mark.parametrize("restore", [Toy.after_step, Toy.from_afar])


def linear(x):
    return x[0] + 2 * x[1]


def test_a_broyden_update_ignores_a_change_that_is_lost_in_the_errors():
    slopes, step = np.ones((2, 2)), np.array([1e-3, 0])
    updated = broyden_update(slopes, step, np.array([0.1, 0.1]), error=np.array([0.1, 0]))
    assert updated == pytest.approx(np.array([[1, 1], [100, 1]]), abs=1e-3)


def test_a_broyden_update_explains_the_step_and_changes_nothing_across_it():
    generator = np.random.default_rng(0)
    slopes = generator.normal(size=(3, 2))
    change = generator.normal(size=3)
    updated = broyden_update(slopes, np.array([3.0, 4.0]), change)
    np.testing.assert_allclose(updated @ [3, 4], change)
    np.testing.assert_allclose(updated @ [4, -3], slopes @ [4, -3])


@both_algorithms
def test_holds_that_are_met_cost_no_run(restore):
    toy = Toy(linear, [TOLERANCE / 2])
    assert restore(toy).tolist() == [0, 0]
    assert len(toy.visited) == 1


@both_algorithms
def test_a_linear_hold_is_restored_in_one_run_by_its_strongest_parameter(restore):
    toy = Toy(linear, [1])
    assert restore(toy, slopes=np.array([[1.0, 2.0]])) == pytest.approx([0, 0.5], abs=TOLERANCE / 2)
    assert len(toy.visited) == 2


@both_algorithms
def test_two_linear_holds_give_the_solution_of_their_system(restore):
    generator = np.random.default_rng(1)
    matrix = 2 * np.eye(2) + generator.uniform(-0.5, 0.5, (2, 2))
    solution = generator.uniform(-0.5, 0.5, 2)
    toy = Toy(lambda x: matrix @ x, matrix @ solution)
    assert restore(toy) == pytest.approx(solution, abs=TOLERANCE)


@both_algorithms
def test_a_curved_hold_is_restored_at_its_nearest_point(restore):
    toy = Toy(lambda x: x @ x, [1])
    assert restore(toy, (1.5, 0.1)) == pytest.approx([0.99**0.5, 0.1], abs=TOLERANCE)


@both_algorithms
def test_slopes_of_the_wrong_size_are_corrected(restore):
    x = restore(Toy(linear, [1]), slopes=np.array([[1.0, 3.0]]))
    assert x == pytest.approx([0, 0.5], abs=TOLERANCE)


def test_slopes_that_show_no_way_on_are_measured_before_giving_up():
    x = Toy(linear, [1]).from_afar(slopes=np.zeros((1, 2)))
    assert x == pytest.approx([0, 0.5], abs=TOLERANCE)


def test_a_distant_hold_is_reached_along_one_that_is_tight_and_curved():
    toy = Toy(lambda x: [x[1] - np.sin(x[0]), x[0]], [0, 5])
    assert toy.from_afar() == pytest.approx([5, np.sin(5)], abs=2 * TOLERANCE)


@both_algorithms
def test_a_bound_is_met_exactly_and_the_weaker_parameter_does_the_rest(restore):
    toy = Toy(linear, [1], upper=(10, 0.2))
    x = restore(toy)
    assert x == pytest.approx([0.6, 0.2], abs=TOLERANCE)
    assert x[1] == max(visited[1] for visited in toy.visited) == np.log(np.exp(0.2))


@both_algorithms
def test_a_parameter_on_its_bound_is_left_there(restore):
    assert restore(Toy(linear, [0.5], lower=(-10, 0))) == pytest.approx([0.5, 0], abs=TOLERANCE)


def test_after_a_step_a_hold_beyond_the_radius_is_given_up_without_a_run():
    toy = Toy(linear, [1])
    with pytest.raises(HoldsNotMet):
        toy.after_step(slopes=np.array([[1.0, 2.0]]), radius=0.1)
    assert len(toy.visited) == 1


def test_only_the_infeasible_hold_is_named_with_its_nearest_value():
    toy = Toy(lambda x: x, [0.5, 3], upper=(1, 1))
    with pytest.raises(HoldsNotMet, match=r"^second is 1, not within 0\.001 of 3$"):
        toy.from_afar()


def test_a_hold_is_not_sought_in_another_basin():
    toy = Toy(lambda x: x[0], [2], in_basin=lambda x: x[0] <= 1)
    with pytest.raises(HoldsNotMet, match=r"^first is (1|0\.99\d*), "):
        toy.from_afar()


def test_a_parameter_that_cannot_be_varied_is_named():
    def fails_if_b_moves(x):
        if x[1] != 0:
            raise ModelFailure("there is no table for this b")
        return x[1]

    with pytest.raises(HoldsNotMet, match=r"first is 0, .*; b could not be varied.*for this b$"):
        Toy(fails_if_b_moves, [1]).from_afar()
