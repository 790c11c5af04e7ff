"""The least stable modes of an equilibrium, whether or not the observables show them.

Where it is affordable, LAPACK gives all eigenvalues. Otherwise they are estimated from two rational
Krylov spaces: one for the slow modes, and one from a Cayley-filtered vector for oscillations of any
frequency. Shift-and-invert iterations with complex shifts then close in on the least stable.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy.linalg
from scipy.sparse.linalg import ArpackError, LinearOperator, eigs

from tipcal.arrays import Array
from tipcal.dynamics.krylov import Solvers, cayley_filtered, rational_bases, solvers_at_poles
from tipcal.errors import UnreliableJacobian, Unstable

if TYPE_CHECKING:
    from tipcal.dynamics.linearisation import Linearisation

SHORTEN_DT = 'shorten dt, or give the model as rhs with scheme="implicit"'
LEADING = 6
"""A mode that is further down than this does not become the slowest within one step of a search."""

Estimate = tuple[complex, Array, float]
"""An eigenvalue, its vector, and the norm of their residual."""

_EXACT, _ROUGH = 1e-5, 0.01  # of a mode's rate: the last shift's distance, for a figure and a sign
_NO_MODE = "nothing in it recovers from a disturbance"
_SURVEY = 80  # vectors, from which to estimate the edges of a large spectrum
_SWEEPS = 300  # of the filter: a neutral mode gains a factor 60 on those of damping ratio 0.01
_CANDIDATES = 3
_CLOSER = 30  # how much nearer to its eigenvalue each shift comes


@dataclass(frozen=True)
class Eigenmodes:
    """Least stable first, and one of each complex pair."""

    linear: "Linearisation"
    values: Array
    """Eigenvalues of G."""
    right: Array
    left: Array
    """Each column such that left' right = 1."""

    @property
    def leading(self) -> "Eigenmodes":
        kept = slice(LEADING)
        return replace(
            self, values=self.values[kept], right=self.right[:, kept], left=self.left[:, kept]
        )

    @property
    def rates(self) -> Array:
        """Of decay, per step."""
        return -self.linear.growth(self.values)

    @property
    def angle(self) -> float:
        """By which the slowest turns in a step; 0 if errors may have split a double mode."""
        angle = self.linear.angle_of(self.values[0])
        return angle if angle > max(self.error, 1e-3 * self.rates[0]) else 0.0

    @property
    def error(self) -> float:
        """Of the slowest's rate. Two modes that meet err by about the root of one's error."""
        errors = self.linear.scaled(self.linear.errors)
        first_order = abs(self.left[:, 0]) @ (errors @ abs(self.right[:, 0]))
        return float(min(first_order, np.sqrt(errors.max() * abs(self.values[0]))))

    def rate_changes(self, other: "Linearisation") -> Array:
        """Return how each mode's rate differs at another point nearby, to first order."""
        change = other.scaled(other.entries) - self.linear.scaled(self.linear.entries)
        moves = np.einsum("im,im->m", self.left, change @ self.right)
        factors = 1 + self.values
        return -(
            moves if self.linear.is_continuous_time else moves / np.where(factors, factors, np.inf)
        ).real

    def require_stable(self) -> None:
        if self.rates[0] <= 0:
            swings = not self.linear.is_continuous_time and self.values[0].real < -1
            raise Unstable(
                f"the equilibrium is unstable: a mode grows by {-self.rates[0]:.2g} in a step"
                + f", and changes sign (if time is continuous, {SHORTEN_DT})" * bool(swings)
            )
        if self.linear.growth_in_a_step(self.values).max() > 0:
            raise Unstable(f"the equilibrium is stable, but stepping it is not: {SHORTEN_DT}")


def all_eigenvalues(linear: "Linearisation") -> Array:
    """Return G's eigenvalues least stable first, less those of totals and frozen variables."""
    moving = ~linear.frozen
    values = np.linalg.eigvals(_dense(linear)[np.ix_(moving, moving)]).astype(complex)
    values = values[np.argsort(np.abs(values))[linear.conserved :]]
    values = values[values.imag >= 0]
    if not len(values):
        raise UnreliableJacobian(_NO_MODE)
    return values[np.argsort(-linear.growth(values), kind="stable")]


def least_stable_eigenvalues(linear: "Linearisation") -> Array:
    """Return a few of G's eigenvalues, least stable first. Only the first is refined, roughly."""
    values: list[complex] = []
    best = -np.inf
    for value, vector, residual in _estimates(linear):
        growth = _growth(linear, value)
        if growth > best - 0.1 * abs(best) and residual > _ROUGH * abs(growth):
            value = _refined(linear, value, vector, residual, _ROUGH)[0]
        values.append(value)
        best = max(best, _growth(linear, value))
    return np.array(sorted(values, key=lambda value: -_growth(linear, value)))


def find_modes(linear: "Linearisation") -> Eigenmodes:
    """Return all modes of a small model, and the least stable few of a large one."""
    values, right, left = _all_modes(linear) if linear.is_small else _extreme_modes(linear)
    if not len(values):
        raise UnreliableJacobian(_NO_MODE)
    order = np.argsort(-linear.growth(values), kind="stable")
    return Eigenmodes(linear, values[order], right[:, order], left[:, order])


def _dense(linear: "Linearisation") -> Any:
    return linear.matrix if linear.is_dense else linear.matrix.toarray()


def _all_modes(linear: "Linearisation") -> tuple[Array, Array, Array]:
    values, right = scipy.linalg.eig(_dense(linear))
    left, kept = np.linalg.pinv(right).T, np.argsort(np.abs(values))[linear.conserved :]
    moving = np.abs(left[~linear.frozen]).sum(axis=0) > 1e-10 * np.abs(left).sum(axis=0)
    kept = kept[(values[kept].imag >= 0) & moving[kept]]
    return values[kept], right[:, kept], left[:, kept]


def _estimates(linear: "Linearisation") -> list[Estimate]:
    """Return estimates of the least stable modes, least stable first."""
    start = np.random.default_rng(0).standard_normal(linear.size) * ~linear.frozen
    if linear.exhaustive:
        values = linear.eigenvalues
        return [(values[i], start, 0.0) for i in _candidates(linear, values)]
    solvers = solvers_at_poles(linear, start, transposed=False)
    filtered = cayley_filtered(linear, solvers, start, _SWEEPS)
    found = _ritz_pairs(linear, solvers, start, _SURVEY)
    found += _ritz_pairs(linear, solvers, filtered, _SURVEY // 2)[:1]
    return sorted(found, key=lambda estimate: -_growth(linear, estimate[0]))


def _growth(linear: "Linearisation", value: complex) -> float:
    return float(linear.growth(np.array([value]))[0])


def _extreme_modes(linear: "Linearisation") -> tuple[Array, Array, Array]:
    """Return the least stable eigenvalues, and their right and left vectors as columns."""
    found: list[tuple[complex, Array, Array]] = []
    for estimate in _estimates(linear):
        value, right, left = _refined(linear, *estimate)
        if all(abs(value - other[0]) > 1e-6 * abs(value) for other in found):
            found.append((value, right, left))
    values, rights, lefts = map(np.array, zip(*found, strict=True))
    return values, rights.T, lefts.T


def _candidates(linear: "Linearisation", values: Array) -> list[int]:
    """Return where the least stable `values` stand, and the one that a step damps least."""
    slowest = np.argsort(-linear.growth(values))[:_CANDIDATES]
    return list(dict.fromkeys([*slowest, int(np.argmax(linear.growth_in_a_step(values)))]))


def _ritz_pairs(
    linear: "Linearisation", solvers: Solvers, start: Array, width: int
) -> list[Estimate]:
    """Return the candidates of a basis of about `width`: each value, vector and residual."""
    basis = np.empty((linear.size, 0))
    for basis in rational_bases(linear, start[:, None], False, solvers):
        if basis.shape[1] >= width:
            break
    if not basis.size:
        return []
    values, vectors = scipy.linalg.eig(basis.T @ (linear.matrix @ basis))
    values, vectors = values[values.imag >= 0], vectors[:, values.imag >= 0]
    pairs = [(values[i], basis @ vectors[:, i]) for i in _candidates(linear, values)]
    return [(z, v, float(np.linalg.norm(linear.matrix @ v - z * v))) for z, v in pairs]


def _refined(
    linear: "Linearisation", value: complex, vector: Array, residual: float, share: float = _EXACT
) -> tuple[complex, Array, Array]:
    """The eigenvalue nearest to a shift on its unstable side, as that shift comes ever nearer.

    Where eigenvalues crowd, as on a fine grid, this ends at the crowd's outermost.
    """
    growth = abs(_growth(linear, value))
    outward = 1 if linear.is_continuous_time else np.exp(1j * np.angle(1 + value))
    distance, vector = max(min(residual, abs(value)), growth / _CLOSER), vector.astype(complex)
    while True:
        shift = complex(value + outward * distance)
        solve = linear.solver(shift)
        inverse = _operator(linear, solve)
        try:
            (largest,), vectors = eigs(inverse, 1, v0=vector, tol=0.1 / _CLOSER, maxiter=100)
        except ArpackError:
            raise UnreliableJacobian("its slowest mode could not be found") from None
        value, vector = shift + 1 / largest, vectors[:, 0]
        if distance < max(share * abs(_growth(linear, value)), 1e-12 * linear.norm):
            break
        distance = min(distance, abs(1 / largest)) / _CLOSER
    left = vector.conj()
    for _ in range(3):
        left = linear.project(solve(left / np.linalg.norm(left), "T"), transposed=True)
    return value, vector, left / (left @ vector)


def _operator(linear: "Linearisation", solve: Callable[[Array], Array]) -> LinearOperator:
    size = (linear.size,) * 2
    return LinearOperator(size, lambda v: linear.project(solve(linear.project(v))), dtype=complex)
