"""The bifurcation on the path of several forcings, if they moved along it infinitely slowly.

The path is simplified to a few straight *legs*, by the algorithm of Ramer, Douglas and Peucker. On
each leg one forcing leads and the others are tied to it, so that continuation in one parameter
serves. Plain runs confirm each leg. Each forcing is measured in its own largest departure.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise

import numpy as np

from tipcal.arrays import Array, divide_or_zero
from tipcal.dynamics.confirmation import Budget, Contradicted, Undecided
from tipcal.dynamics.continuation.branch_confirmation import BranchConfirmation
from tipcal.dynamics.continuation.branches import Branch, BranchSearch
from tipcal.dynamics.threshold_problem import KIND_NAMES, NONE, UNKNOWN, ThresholdProblem
from tipcal.errors import ModelFailure
from tipcal.model.equilibrium import Equilibrium
from tipcal.records.forced import PathThreshold
from tipcal.simulation.python import PythonSimulator
from tipcal.tipping.runs.final import FinalRuns
from tipcal.tipping.scenario.pathway import Pathway

KINDS = tuple(KIND_NAMES)
"""forced.nc stores a kind as its index among these."""

_TOLERANCE, _MAX_LEGS = 2e-3, 24
"""Corners are added until the legs lie this near the path, or there are so many. Each leg costs
about as much as one threshold, and an observed history has hundreds of small corners."""


def path_threshold(runs: FinalRuns, pathway: Pathway, problem: ThresholdProblem) -> PathThreshold:
    """Return the first bifurcation on the path. `problem` has all but a forcing and its limit."""
    assert isinstance(runs.simulator, PythonSimulator)
    times, values = pathway.points
    scaled = divide_or_zero(values, np.abs(pathway.departures)[:, None]).T
    corners, path_error = _corners(scaled)
    kind, time, forcings, is_confirmed = NONE, math.nan, np.full(len(values), math.nan), True
    start = runs.start
    try:
        for first, last in pairwise(corners):
            if (move := np.abs(scaled[last] - scaled[first])).max() == 0:
                continue
            leg = _Leg(runs.simulator, start, pathway.indices, values[:, last], int(move.argmax()))
            branch, is_leg_confirmed = leg.search(problem, runs.generator("path"))
            is_confirmed &= is_leg_confirmed
            if branch.end is None:
                start = leg.equilibrium_at_end(branch)
                continue
            kind, forcings = branch.end.kind, leg.values_at(branch.end.forcing)[pathway.indices]
            # The scenario gets there when its leading forcing first passes that value on this leg.
            own = slice(first, last + 1)
            progress = (values[leg.lead, own] - branch.end.forcing) * np.sign(leg.length)
            after = max(int((progress >= 0).argmax()), 1)
            time = np.interp(0, progress[after - 1 : after + 1], times[own][after - 1 : after + 1])
            break
    except (ModelFailure, Contradicted):
        kind, is_confirmed = UNKNOWN, False
    return PathThreshold(
        kind=np.array([KINDS.index(kind)], float),
        time=np.array([time]),
        forcings=forcings[None],
        confirmed=np.array([is_confirmed], float),
        error=path_error if path_error > _TOLERANCE else 0.0,
    )


class _Leg:
    """A straight move of the forcings `indices` from an equilibrium, which the `lead` one leads."""

    def __init__(
        self, simulator: PythonSimulator, start: Equilibrium, indices: Array, end: Array, lead: int
    ) -> None:
        self.lead = lead
        self._simulator, self._start, self._index = simulator, start, int(indices[lead])
        self._move = np.zeros(len(start.values))
        self._move[indices] = end - start.values[indices]
        self.length = self._move[self._index]
        self._limit = float(end[lead])

    def values_at(self, forcing: float) -> Array:
        """Return all the model's parameters where the leading forcing has this value."""
        share = (forcing - self._start.values[self._index]) / self.length
        return self._start.values + share * self._move

    def search(
        self, problem: ThresholdProblem, generator: np.random.Generator
    ) -> tuple[Branch, bool]:
        """Return the branch that ends in any threshold, and whether plain runs confirm it."""
        simulator = self._simulator
        problem = replace(problem, forcing_index=self._index, limit=self._limit)
        with simulator.with_tied_parameters(lambda values: self.values_at(values[self._index])):
            search = BranchSearch(simulator, problem, self._start)
            branch = search.find()
            if not math.isnan(search.diagram.last_stable_forcing):
                raise ModelFailure("it passes the level of `collapse` gradually")
            try:
                BranchConfirmation(search.path, Budget(simulator, None), generator).confirm()
            except Undecided:
                return branch, False
        return branch, True

    def equilibrium_at_end(self, branch: Branch) -> Equilibrium:
        """Return the equilibrium at the end of a leg that has no threshold."""
        simulator, curve = self._simulator, branch.curve
        with simulator.with_tied_parameters(lambda values: self.values_at(values[self._index])):
            point = curve.point_near_forcing(branch.points[-1], self._limit) or branch.points[-1]
        return simulator.equilibrium_at(
            self.values_at(curve.forcing(point.position)), curve.state(point)
        )


def _corners(points: Array) -> tuple[list[int], float]:
    """Return the indices of the points at which legs meet, and the path's distance from them."""
    corners = [0, len(points) - 1]
    while True:
        distance, furthest = max(_furthest_points(points, corners))
        if distance <= _TOLERANCE or len(corners) > _MAX_LEGS:
            return corners, distance
        corners = sorted([*corners, furthest])


def _furthest_points(points: Array, corners: list[int]) -> Iterator[tuple[float, int]]:
    """Yield, for each leg, the distance and the index of the point that lies furthest from it."""
    for first, last in pairwise(corners):
        offsets, leg = points[first : last + 1] - points[first], points[last] - points[first]
        shares = divide_or_zero(offsets @ leg, leg @ leg).clip(0, 1)
        distances = np.linalg.norm(offsets - np.outer(shares, leg), axis=1)
        yield float(distances.max()), first + int(distances.argmax())
