"""All that a simulator needs to know: a model, and the values from which it starts."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from tipcal.arrays import Array
from tipcal.config.loading import ModelSource


@dataclass(frozen=True)
class Setup:
    """A model with its starting values, and the parameters that runs are going to change."""

    source: ModelSource
    values: Array
    """The starting values of all the model's parameters."""
    state: Array
    """The starting state. It is empty for a program, which keeps its own."""
    bounds: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    """The lowest and the highest value of each free parameter, by its name."""
    forcings: Sequence[str] = ()
    """The names of the parameters by which the model may be forced."""
    cores: int = 1
    """The number of cores that a program is to use."""

    @property
    def varied(self) -> list[str]:
        """The names of all parameters that runs change: the free ones, then the forcings."""
        return [*self.bounds, *self.forcings]

    @property
    def integer_indices(self) -> tuple[int, ...]:
        """The indices in `values` of the parameters that may be passed to the model as integers.

        These were given as integers, still have integer values, and are never varied.
        """
        model = self.source.model
        integers = set(model.integer_parameters) - set(self.varied)
        return tuple(
            i
            for i, name in enumerate(model.parameters)
            if name in integers and self.values[i] % 1 == 0
        )
