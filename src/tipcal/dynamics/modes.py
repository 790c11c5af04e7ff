"""The slowest modes of an equilibrium, whether or not the observables show them."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.linalg
from scipy.sparse.linalg import ArpackError, LinearOperator, eigs

from tipcal.arrays import Array
from tipcal.dynamics.differences import Differences
from tipcal.dynamics.krylov import rational_bases
from tipcal.dynamics.linear import Linear
from tipcal.errors import Unstable, Untrusted

SHORTEN_DT = 'shorten dt, or give the model as rhs with scheme="implicit"'

_KEPT = 6  # modes: one that is further down does not become the slowest within a step
_SURVEY = 80  # vectors, from which to guess at the edges of a large spectrum
_CANDIDATES = 3
_CLOSER = 30  # how much nearer to its eigenvalue each shift comes


@dataclass(frozen=True)
class Modes:
    """Slowest first, and one of each complex pair."""

    linear: Linear
    values: Array
    """Eigenvalues of G."""
    right: Array
    left: Array
    """Each column such that left' right = 1."""
    stepping: float
    """The fastest growth in a step, which a scheme can have where the equations have none."""

    @staticmethod
    def of(linear: Linear) -> "Modes":
        values, right, left = _all_modes(linear) if linear.is_dense else _extreme_modes(linear)
        if not len(values):
            raise Untrusted("nothing in it recovers from a disturbance")
        order = np.argsort(-_growth(linear, values), kind="stable")[:_KEPT]
        stepping = float(linear.growth_in_a_step(values).max())
        return Modes(linear, values[order], right[:, order], left[:, order], stepping)

    @property
    def rates(self) -> Array:
        """Of decay, per step."""
        return -_growth(self.linear, self.values)

    @property
    def angle(self) -> float:
        """By which the slowest turns in a step."""
        return float(
            abs(self.values[0].imag if self.linear.flows else np.angle(1 + self.values[0]))
        )

    def turn(self, found: Differences) -> float:
        """`angle`, unless errors may have split two equal modes into a pair."""
        return self.angle if self.angle > max(self.error(found), 1e-3 * self.rates[0]) else 0.0

    def error(self, found: Differences) -> float:
        """Of the slowest's rate. Two modes that meet err by about the root of one's error."""
        errors = self.linear.scaled(found.errors)
        first_order = abs(self.left[:, 0]) @ (errors @ abs(self.right[:, 0]))
        return float(min(first_order, np.sqrt(errors.max() * abs(self.values[0]))))

    def rate_changes(self, entries: Array) -> Array:
        """To first order, if the Jacobian had these entries instead."""
        change = self.linear.scaled(entries - self.linear.entries)
        moves = np.einsum("im,im->m", self.left, change @ self.right)
        factors = 1 + self.values
        return -(moves if self.linear.flows else moves / np.where(factors, factors, np.inf)).real

    def require_stable(self) -> None:
        if self.rates[0] <= 0:
            swings = not self.linear.flows and self.values[0].real < -1
            raise Unstable(
                f"the equilibrium is unstable: a mode grows by {-self.rates[0]:.2g} in a step"
                + f", and changes sign (if time is continuous, {SHORTEN_DT})" * bool(swings)
            )
        if self.stepping > 0:
            raise Unstable(f"the equilibrium is stable, but stepping it is not: {SHORTEN_DT}")


def _growth(linear: Linear, values: Array) -> Array:
    return values.real if linear.flows else linear.growth_in_a_step(values)


def _all_modes(linear: Linear) -> tuple[Array, Array, Array]:
    values, right = scipy.linalg.eig(linear.matrix)
    left, kept = np.linalg.pinv(right).T, np.argsort(np.abs(values))[linear.conserved :]
    moving = np.abs(left[~linear.frozen]).sum(axis=0) > 1e-10 * np.abs(left).sum(axis=0)
    kept = kept[(values[kept].imag >= 0) & moving[kept]]
    return values[kept], right[:, kept], left[:, kept]


def _extreme_modes(linear: Linear) -> tuple[Array, Array, Array]:
    """Guess the least stable from a small basis, and then close in on each."""
    start = np.random.default_rng(0).standard_normal((linear.size, 1)) * ~linear.frozen[:, None]
    for basis in rational_bases(linear, start, transposed=False):
        if basis.shape[1] >= _SURVEY:
            break
    guesses, vectors = scipy.linalg.eig(basis.T @ (linear.matrix @ basis))
    guesses, vectors = guesses[guesses.imag >= 0], vectors[:, guesses.imag >= 0]
    slowest = np.argsort(-_growth(linear, guesses))[:_CANDIDATES]
    wildest = np.argmax(linear.growth_in_a_step(guesses))
    found: list[tuple[complex, Array, Array]] = []
    for i in dict.fromkeys([*slowest, wildest]):
        value, right, left = _refined(linear, guesses[i], basis @ vectors[:, i])
        if all(abs(value - other[0]) > 1e-6 * abs(value) for other in found):
            found.append((value, right, left))
    values, rights, lefts = map(np.array, zip(*found, strict=True))
    return values, rights.T, lefts.T


def _refined(linear: Linear, value: complex, vector: Array) -> tuple[complex, Array, Array]:
    """The eigenvalue nearest to a shift on its unstable side, as that shift comes ever nearer.

    Where eigenvalues crowd, as on a fine grid, this ends at the crowd's outermost.
    """
    doubt = float(np.linalg.norm(linear.matrix @ vector - value * vector))
    growth = abs(_growth(linear, np.array([value]))[0])
    outward = 1 if linear.flows else np.exp(1j * np.angle(1 + value))
    distance, vector = max(min(doubt, abs(value)), growth / _CLOSER), vector.astype(complex)
    while True:
        shift = complex(value + outward * distance)
        solve = linear.solver(shift)
        inverse = _operator(linear, solve)
        try:
            (largest,), vectors = eigs(inverse, 1, v0=vector, tol=0.1 / _CLOSER, maxiter=100)
        except ArpackError:
            raise Untrusted("its slowest mode could not be found") from None
        value, vector = shift + 1 / largest, vectors[:, 0]
        if distance < 1e-5 * max(abs(_growth(linear, np.array([value]))[0]), 1e-7 * linear.norm):
            break
        distance = min(distance, abs(1 / largest)) / _CLOSER
    left = vector.conj()
    for _ in range(3):
        left = linear.project(solve(left / np.linalg.norm(left), "T"), transposed=True)
    return value, vector, left / (left @ vector)


def _operator(linear: Linear, solve: Callable[[Array], Array]) -> LinearOperator:
    size = (linear.size,) * 2
    return LinearOperator(size, lambda v: linear.project(solve(linear.project(v))), dtype=complex)
