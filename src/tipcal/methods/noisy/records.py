"""The record of a noisy run whose state and noise are known."""

from tipcal.arrays import Array
from tipcal.records.base import MIXED, variable
from tipcal.records.iteration import FixedRunRecord


class NoisyRun(FixedRunRecord, stored_as="FixedRunRecord"):
    """Stage 2: a noisy run at fixed parameters, kept as cross-products."""

    state_moments: Array = variable(
        "sums of products of (1, signals less their equilibrium, normals, the signals' change)",
        "member state_block state_term state_term_2",
        MIXED,
    )
    noise_factor: Array = variable("factor on the noise of state_moments' run", "member")
    comparable_eigenvalue: Array = variable(
        "eigenvalue from as many steps as at the last accepted parameters", "member"
    )
