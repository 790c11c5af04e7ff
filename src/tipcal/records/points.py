"""Stored dataclasses that describe one point of a search: an equilibrium and its stability.

A step is one time step of the model.
"""

import math

import numpy as np

from tipcal.arrays import Array
from tipcal.model.equilibrium import Equilibrium, steps_to_recover
from tipcal.records.base import MIXED, Record, nested, optional, variable
from tipcal.records.forced import Climate
from tipcal.records.observed import Autocovariance
from tipcal.records.responses import Response

NOISE_CAN_TIP = "1 if a disturbance of six standard deviations tips the model, else 0"
"""The long name of a variable that several records have."""


class StoredEquilibrium(Record):
    """The model's parameter values, and its equilibrium at those values."""

    parameters: Array = variable(
        "values of all the model's parameters", "model_parameter", "@model_parameter"
    )
    state: Array | None = optional("state at equilibrium", "state_variable", "@state_variable")
    restart: str = ""
    """The name of a restart on disk, which replaces `state` for some external programs."""
    outputs: Array = variable("outputs at equilibrium", "output", "@output")

    @property
    def equilibrium(self) -> Equilibrium:
        """The equilibrium in the form that the numerical code uses."""
        state = np.array([self.restart], object) if self.state is None else self.state
        return Equilibrium(self.parameters, state, self.outputs)

    @staticmethod
    def of(equilibrium: Equilibrium) -> "StoredEquilibrium":
        """Return the stored form of an equilibrium."""
        stored = StoredEquilibrium(parameters=equilibrium.values, outputs=equilibrium.outputs)
        state_is_restart_name = equilibrium.state.dtype == object
        if state_is_restart_name:
            return stored.replace(restart=equilibrium.state[0])
        return stored.replace(state=equilibrium.state)


class Mode(Record):
    """The most slowly decaying eigenmode of an equilibrium, other than conserved totals."""

    rate: float = variable("decay rate of the slowest mode, per model step")
    rate_error: float = variable("estimated error of the slowest mode's decay rate")
    angular_frequency: float = variable(
        "angular frequency of the slowest mode, per model step; 0 if it does not oscillate",
        units="radian",
        stored_as="turn",
    )

    @property
    def modulus(self) -> float:
        """The modulus of the mode's eigenvalue: the factor by which it shrinks in one step."""
        return math.exp(-self.rate)


class DifferenceSettings(Record):
    """How a Jacobian was taken by finite differences, so that nearby ones can be taken alike."""

    scale: Array = variable(
        "typical size of each state variable, which sets its finite-difference step",
        "state_variable",
        "@state_variable",
    )
    single_precision: bool = variable(
        "1 if the model computes in less than double precision, else 0", stored_as="coarse"
    )
    conserved: int = variable("number of totals that the model conserves")
    side: Array | None = optional(
        "1 for a state variable on a lower boundary, -1 for one on an upper boundary, else 0",
        "state_variable",
    )


class Kick(Record):
    """How the pulse method kicked the model, so that it can be kicked alike at nearby parameters.

    A kick is a small change of one parameter, from whose effect the stability is estimated.
    """

    size: float = variable("change of the parameter that kicks the model", units=MIXED)
    side: int = variable(
        "sign of the kicks, if only one sign gives a linear response; 0 if both are used"
    )
    length: int = variable("model steps in each kicked run", units="steps")
    wait: int = variable("model steps in the run that precedes the kicks", units="steps")
    response_size: Array = variable(
        "largest response of each observable to the kick",
        "observable",
        "@observable",
        stored_as="swing",
    )
    mean_error: Array = variable(
        "error of each observable's equilibrium value, which is extrapolated from a run",
        "observable",
        "@observable",
    )
    rounding_error: Array = variable(
        "error of log(1 - eigenvalue) due to rounding, for the VAR(1) model and the slowest mode",
        "measure",
        stored_as="scatter",
    )


class ThresholdPoint(Record):
    """The threshold of an equilibrium: the value of a forcing parameter at which it tips.

    The threshold is sought from the forcing's starting value up to a limit that the user gives.
    Under a scenario, `forcing` and `distance` are both the time of the collapse as a share of the
    scenario's length or, without a collapse, the factor on the forcing that would bring one.
    """

    kind: str
    """The kind of bifurcation, such as "fold" or "hopf"; "none" if there is none to the limit."""
    forcing: float = variable(
        "forcing at the threshold; the limit, if there is no threshold before it",
        units="@objective",
    )
    distance: float = variable(
        "distance from the starting forcing to the threshold, or else to the limit",
        units="@objective",
    )
    rate_at_limit: float = variable(
        "decay rate of the slowest mode at the limit, per model step; 0 if there is a threshold",
        stored_as="spare",
    )
    error: float = variable("standard error of the logarithm of the distance", default=0.0)
    last_equilibrium: StoredEquilibrium | None = nested("near_", default=None)
    """The equilibrium just short of a bifurcation, or at the limit. Forced runs give none."""
    difference_settings: DifferenceSettings | None = nested("difference_", default=None)


class TippingSlopes(Record):
    """How the thresholds of the modes that approach instability depend on the parameters.

    The first entry is for the critical mode, which is the first to lose stability.
    """

    separation: Array = variable(
        "estimated log of the distance to each mode's threshold, minus that of the critical mode",
        "crossing",
        stored_as="lead",
    )
    slope: Array = variable(
        "d log(distance to each mode's threshold) per e-folding of each parameter",
        "crossing parameter",
    )


class Point(Record):
    """An equilibrium and its measured stability.

    A measurement may pool several independent runs, which are called members.
    """

    stored_equilibrium: StoredEquilibrium = nested()
    eigenvalue: float = variable("leading eigenvalue of the observables' VAR(1) model")
    eigenvalue_error: float = variable("standard error of the leading eigenvalue")
    std: Array = variable(
        "standard deviation of each observable under noise", "observable", "@observable"
    )
    lengths: Array = variable("model steps in each ensemble member's run", "member", "steps")
    noise_factors: Array = variable("factor by which each member's noise was scaled", "member")
    member_eigenvalue: float = variable("mean of the eigenvalues of the separate ensemble members")
    noise_can_tip: bool = variable(NOISE_CAN_TIP, stored_as="near_brink")
    mode: Mode | None = nested("mode_", default=None)
    difference_settings: DifferenceSettings | None = nested("difference_", default=None)
    """Only a point that was measured from a Jacobian has these."""
    kick: Kick | None = nested("kick_", default=None)
    """Only a point that was measured by the pulse method has this."""
    tipping: ThresholdPoint | None = nested("tipping_", default=None)
    """Only a study that tunes the threshold has this."""
    covariance: Autocovariance | None = nested("covariance_", default=None)
    """Only a study that has observed time series has this."""
    response: Response | None = nested("response_", default=None)
    """Only a study that has forced records has this."""
    climate: Climate | None = nested("climate_", default=None)
    """Only a point that is known by its time means has this. Its eigenvalue is NaN."""

    @property
    def is_from_time_means(self) -> bool:
        """Whether the mean state is that of a control run, and the model need not come to rest."""
        return self.climate is not None

    @property
    def is_from_noisy_runs(self) -> bool:
        """Whether the stability was estimated from runs, and not from a Jacobian."""
        return self.difference_settings is None

    @property
    def typical_deviation(self) -> Array:
        """A small change of each observable: its standard deviation, or its response to a kick."""
        return self.std if self.kick is None else self.kick.response_size

    @property
    def equilibrium(self) -> Equilibrium:
        """The equilibrium in the form that the numerical code uses."""
        return self.stored_equilibrium.equilibrium

    @property
    def timescale(self) -> float:
        """The recovery time 1 / (1 − λ), in model steps."""
        if self.climate is not None:  # A model typically recovers many times within a forced run.
            return self.climate.horizon / 10
        return steps_to_recover(self.eigenvalue)

    @property
    def relative_error(self) -> float:
        """The relative error of 1 − λ."""
        return self.eigenvalue_error / (1 - self.eigenvalue)
