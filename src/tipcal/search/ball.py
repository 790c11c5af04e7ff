"""A limit on a sum of squares, in a form that a linear programme can take.

The constraint ‖y‖ ≤ b in n dimensions is a chain of n − 1 constraints in two: t₁ = |y₁|,
tₖ ≥ ‖(tₖ₋₁, yₖ)‖, and tₙ ≤ b. Each of those circles is replaced by a polygon around it, so the
number of inequalities grows only in proportion to n (Ben-Tal and Nemirovski 2001, "On polyhedral
approximations of the second-order cone").
"""

from dataclasses import dataclass, replace

import numpy as np

from tipcal.arrays import Array

_ANGLES = np.linspace(-np.pi / 2, np.pi / 2, 49)
"""The directions of the sides of half a polygon. With these, it exceeds its circle by 0.05 %."""


@dataclass(frozen=True)
class Ball:
    """The constraint ‖centre + slopes @ step‖ ≤ radius on a step."""

    centre: Array
    slopes: Array
    radius: float

    @staticmethod
    def of(residual: Array, slopes: Array, max_sum_of_squares: float) -> "Ball":
        """Return the constraint on a long `residual`, reduced to what a step can change.

        If no step can meet it, the radius is zero, and so asks for the least sum of squares.
        """
        basis, triangle = np.linalg.qr(slopes)
        centre = basis.T @ residual
        unchangeable = residual @ residual - centre @ centre
        return Ball(centre, triangle, float(np.sqrt(max(max_sum_of_squares - unchangeable, 0))))

    def after(self, step: Array) -> "Ball":
        """Return the constraint on a further step, after this one."""
        return replace(self, centre=self.centre + self.slopes @ step)

    def allows(self, step: Array) -> bool:
        """Return whether a step meets the constraint, as far as the polygons can tell."""
        slack = np.cos(np.diff(_ANGLES)[0] / 2) ** -len(self.centre)
        return bool(np.linalg.norm(self.after(step).centre) <= slack * self.radius + 1e-6)

    def inequalities(self) -> tuple[Array, Array, Array]:
        """Return A, B and c of the inequalities A @ step + B @ t ≤ c, for lengths t ≥ 0.

        The last of the lengths must then be at most `radius`.
        """
        count = len(self.centre)
        on_components = np.kron(np.eye(count), np.sin(_ANGLES)[:, None])
        on_lengths = np.kron(np.eye(count, k=-1), np.cos(_ANGLES)[:, None])
        on_lengths -= np.kron(np.eye(count), np.ones((len(_ANGLES), 1)))
        return on_components @ self.slopes, on_lengths, -on_components @ self.centre
