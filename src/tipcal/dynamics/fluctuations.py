"""The observables' statistics under weak noise, from a Lyapunov equation.

With D = R(G) − I and noise B, the state's covariance solves D Γ + Γ D' + D Γ D' + B B' = 0.
For observables C δx, the VAR(1) fit of an endless run would then be I + C D Γ C' (C Γ C')⁻¹.
"""

from dataclasses import dataclass

import numpy as np
import scipy.linalg

from tipcal.arrays import Array, divide_or_zero
from tipcal.dynamics.krylov import rational_bases
from tipcal.dynamics.linearisation import Linearisation
from tipcal.errors import ModelFailure, UnreliableJacobian
from tipcal.statistics.var import require_independent

NEUTRAL = (
    "some combination of the observables does not recover at all. If the model conserves a total, "
    "make the noise conserve it too, or leave it out of `observables`"
)
_CONVERGED = 1e-8  # a slope's difference needs this many digits, to keep four
_MAX_BASIS = 600


@dataclass(frozen=True)
class Fluctuations:
    change: Array
    """The VAR(1) matrix, less the identity."""
    stds: Array
    pattern: Array
    """The state's mean anomaly when the first observable is one standard deviation high."""
    state_space: tuple[Array, Array, Array]
    """D, Γ and C, in some basis."""

    @property
    def eigenvalue(self) -> float:
        return float(np.abs(1 + np.linalg.eigvals(self.change)).max())


def fluctuations(
    linear: Linearisation, noise: Array, rows: Array, tuned: int, centre: Array
) -> Fluctuations:
    """`rows` is C, whose first `tuned` make up the VAR(1) model. The equilibrium must be stable."""
    scale = linear.stencil.scale
    felt = (abs(linear.matrix[np.flatnonzero(~linear.frozen)]).sum(axis=0) > 0) | rows[:tuned].any(
        axis=0
    )
    if noise[linear.frozen & felt].any():
        raise ModelFailure(NEUTRAL)
    rows, noise = rows * scale, (noise.T * ~linear.frozen / scale).T

    def driven(weights: Array) -> Array:
        return weights.T * noise if noise.ndim == 1 else weights.T @ noise

    shifts, totals = linear.neutral
    slight = (
        10 * linear.stencil.fraction * np.linalg.norm(noise) * np.linalg.norm(rows[:tuned], axis=1)
    )
    if (np.linalg.norm(rows[:tuned] @ shifts @ driven(totals), axis=1) > slight / 10).any():
        raise ModelFailure(NEUTRAL)
    rows = linear.project(rows.T, transposed=True).T

    def within(basis: Array) -> Fluctuations | None:
        """The basis holds weights on the state, and none of them measures a total."""
        change, seen = linear.step_change(basis.T @ (linear.matrix @ basis)), rows @ basis
        if np.abs(1 + np.linalg.eigvals(change)).max(initial=0) >= 1 and not linear.is_dense:
            return None
        # By Cayley's transform, which keeps the digits of slow modes.
        half = np.linalg.inv(2 * np.eye(len(change)) + change)
        kicks = half @ driven(basis)
        covariance = scipy.linalg.solve_continuous_lyapunov(half @ change, -2 * kicks @ kicks.T)
        shared = covariance @ seen.T
        variances = np.einsum("ij,ji->i", seen, shared)
        rounding = 1e-15 * np.abs(covariance).max(initial=0) * (rows**2).sum(axis=1)
        stds = np.sqrt(variances * (variances > rounding))
        lag_zero = (seen @ shared * np.outer(stds > 0, stds > 0))[:tuned, :tuned]
        require_independent(lag_zero, centre[:tuned])
        lag_one = (seen @ change @ shared)[:tuned, :tuned] / stds[:tuned]
        fitted = lag_one @ np.linalg.inv(lag_zero / stds[:tuned])
        pattern = scale * linear.project(basis @ shared[:, 0]) / stds[0]
        return Fluctuations(fitted, stds, pattern, (change, covariance, seen))

    if linear.is_dense:
        whole = within(
            scipy.linalg.null_space(shifts.T) if linear.conserved else np.eye(linear.size)
        )
        assert whole is not None
        return whole
    last = None
    for basis in rational_bases(linear, rows.T, transposed=True):
        found = within(basis)
        if found and last and _difference(found, last) < _CONVERGED:
            return found
        last = found
        if basis.shape[1] > _MAX_BASIS:
            raise UnreliableJacobian(
                f"its fluctuations need more than {_MAX_BASIS} modes; hold fewer observables"
            )
    if last is None:
        raise UnreliableJacobian("its fluctuations could not be solved for")
    return last


def _difference(one: Fluctuations, other: Fluctuations) -> float:
    gaps = abs((1 - one.eigenvalue) / (1 - other.eigenvalue) - 1)
    return max(gaps, np.abs(divide_or_zero(one.stds - other.stds, one.stds)).max())
