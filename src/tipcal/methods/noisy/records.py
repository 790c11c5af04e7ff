"""The stored record of a noisy run in which the model's state and the noise were recorded.

A run may be split into *members*, which are independent runs that can be done in parallel.
`statistics/stability.py` explains how the eigenvalue follows from the sums that are stored here.
"""

from tipcal.arrays import Array
from tipcal.records.base import MIXED, variable
from tipcal.records.runs import FixedRunRecord


class NoisyRun(FixedRunRecord, stored_as="FixedRunRecord"):
    """Stage 2: a noisy run at fixed parameters, kept as sums of products over blocks of steps."""

    state_moments: Array = variable(
        "sums of products of (1, recorded outputs minus their equilibrium, the noise's standard "
        "normal numbers, the outputs' change in a step)",
        "member state_block state_term state_term_2",
        MIXED,
    )
    noise_factor: Array = variable(
        "factor on the model's noise in the run that gave state_moments", "member"
    )
    comparable_eigenvalue: Array = variable(
        "eigenvalue from as many steps as were run at the last accepted parameters", "member"
    )
