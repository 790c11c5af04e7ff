"""A smooth model's whole bifurcation diagram: its curves, its jumps and its return threshold.

The diagram shows the first observable, here called the *response*, against the forcing. `branches`
follows the stable branches of equilibria up to the threshold. This module adds what lies beyond:
the further jumps up to the forcing's limit, and the *return threshold*, at which the tipped state
ends when the forcing is moved back.
"""

import contextlib
import math

from tipcal.dynamics.continuation.arclength import MAX_BACKWARD_RANGE, Curve
from tipcal.dynamics.continuation.bifurcations import Crossing
from tipcal.dynamics.continuation.branches import COINCIDENCE_TOLERANCE, Branch, BranchSearch
from tipcal.dynamics.continuation.predictor_corrector import CurvePoint
from tipcal.dynamics.linear.newton import NewtonContinuation
from tipcal.dynamics.linear.spectrum import angular_frequency
from tipcal.dynamics.threshold_problem import MAX_JUMPS, Diagram, Jump
from tipcal.errors import ModelFailure
from tipcal.model.equilibrium import Equilibrium


class BranchSurvey(BranchSearch):
    """A search for the threshold that enters every point and jump in its diagram."""

    def find(self) -> Branch:
        """Return the branch that ends in the threshold, and enter that in the diagram."""
        branch = super().find()
        if branch.end is not None:
            self._enter_threshold(branch)
        return branch

    def complete_diagram(self) -> Diagram:
        """Return the whole diagram. `find` must have been called first."""
        branch = self.path[-1]
        if self.problem.way_back and not self.problem.collapse:
            self._follow_rest_of_first_curve(branch)
        if branch.end is not None and self.problem.way_back:
            with contextlib.suppress(ModelFailure):
                self.diagram.return_threshold = self._return_threshold(branch)
            with contextlib.suppress(ModelFailure):
                self._enter_jumps_from(branch)
        self.diagram.end_curve()
        return self.diagram

    def _on_point(self, curve: Curve, point: CurvePoint) -> None:
        if point is curve.start and self.diagram.points:
            self.diagram.end_curve()
        is_stable = point.rate > 0
        row = (curve.forcing(point.position), self._response(curve, point), float(is_stable))
        self.diagram.points.append(row)

    def _on_jump(self, branch: Branch, following: Equilibrium) -> None:
        self._enter_jump(branch, self._response_after_jump(branch, following))

    def _enter_threshold(self, branch: Branch) -> None:
        """Enter the end of `branch` in the diagram as the threshold."""
        end = branch.end
        assert end is not None
        self.diagram.kind = end.kind
        self.diagram.bracket = (end.forcing, end.forcing)
        self.diagram.response = self._response(branch.curve, end.stable)
        if end.kind != "jump":
            self.diagram.participation = end.stable.linearisation.least_stable_mode.participation
        if end.unstable is not None:
            self.diagram.angular_frequency = angular_frequency(
                end.unstable.linearisation, end.angle
            )

    def _return_threshold(self, branch: Branch) -> float:
        """Return the forcing at which the state beyond `branch` ends on the way back, or NaN."""
        assert branch.end is not None
        successor = _successor_on_same_curve(branch)
        if successor is not None:
            return successor.start_forcing
        following = self._next_equilibrium(branch)
        if isinstance(following, ModelFailure):
            return math.nan
        backward_limit = self.start_forcing - MAX_BACKWARD_RANGE * (
            self.problem.limit - self.start_forcing
        )
        return_point = self._end_of_collapse(following, backward_limit)
        if return_point is None:
            return math.nan
        # A state that ends before the forcing is back at the threshold is not the one that the
        # model jumps to there.
        relative_place = (return_point.forcing - self.start_forcing) / (
            branch.end.forcing - self.start_forcing
        )
        return return_point.forcing if relative_place < 1 + COINCIDENCE_TOLERANCE else math.nan

    def _end_of_collapse(self, tipped: Equilibrium, backward_limit: float) -> Crossing | None:
        """Return the first jump on the way back from `tipped` that does not leave it collapsed."""
        for _ in range(MAX_JUMPS):
            branch = self._branch_from(tipped, backward_limit)
            if branch.end is None or not self.problem.collapse:
                return branch.end
            following = self._next_equilibrium(branch)
            if isinstance(following, ModelFailure) or not self.problem.is_collapsed(
                following.outputs
            ):
                return branch.end
            tipped = following
        return None

    def _enter_jumps_from(self, branch: Branch) -> None:
        """Enter the jump at the end of `branch` in the diagram, and all later ones."""
        problem = self.problem
        while branch.end is not None and len(self.diagram.jumps) < MAX_JUMPS:
            successor = _successor_on_same_curve(branch)
            if successor is not None:
                response = successor.output_at(branch.end.forcing, problem.columns[0])
                self._enter_jump(branch, response)
                successor.later_branches = [
                    other for other in branch.later_branches if other is not successor
                ]
                branch = successor
                continue
            following = self._next_equilibrium(branch)
            if isinstance(following, ModelFailure):
                self._enter_jump(branch, math.nan)
                return
            self._on_jump(branch, following)
            forcing_to_go = problem.limit - following.values[problem.forcing_index]
            if forcing_to_go * branch.curve.forcing_range <= 0:
                return
            branch = self._branch_from(following, problem.limit)

    def _enter_jump(self, branch: Branch, response_after: float) -> None:
        assert branch.end is not None
        response_before = self._response(branch.curve, branch.end.stable)
        self.diagram.jumps.append(Jump(branch.end.forcing, response_before, response_after))

    def _response(self, curve: Curve, point: CurvePoint) -> float:
        """Return the first observable at a point of a curve."""
        return float(curve.equilibrium(point).outputs[self.problem.columns[0]])

    def _response_after_jump(self, branch: Branch, following: Equilibrium) -> float:
        """Return the first observable just beyond the end of `branch`.

        `following` is the new equilibrium a little further on. It is followed back if it can be.
        """
        end = branch.end
        assert end is not None
        margin = COINCIDENCE_TOLERANCE * (end.forcing - self.start_forcing)
        if end.kind == "branch" and abs(self.diagram.return_threshold - end.forcing) < abs(margin):
            # Without hysteresis, the new state grows continuously out of the old one.
            return self._response(branch.curve, end.stable)
        parameter_values = following.values.copy()
        parameter_values[self.problem.forcing_index] = end.forcing + margin
        linearisation = end.stable.linearisation
        newton = NewtonContinuation(self.simulator, linearisation.stencil, linearisation.conserved)
        with contextlib.suppress(ModelFailure):
            following = newton.follow(following, parameter_values)
        return float(following.outputs[self.problem.columns[0]])


def _successor_on_same_curve(branch: Branch) -> Branch | None:
    """Return the later branch that exists where `branch` ends, if its curve has exactly one."""
    assert branch.end is not None
    candidates = [other for other in branch.later_branches if other.spans(branch.end.forcing)]
    return candidates[0] if len(candidates) == 1 else None
