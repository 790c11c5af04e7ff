"""Deciding whether a run has collapsed, and when.

A run has collapsed if an output has passed its level. But internal variability can carry an output
past the level and back. So a passage counts only if it is *confirmed*, in one of two ways:

- the output goes on beyond the level by more than the largest *excursion* that the unforced model
  makes, which is the hysteresis of a Schmitt trigger;
- or it stays beyond the level for the last part of the run.

The time of the collapse is that of the passage which was confirmed. For a model without
variability the excursion is zero, and this is simply the first passage.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tipcal.arrays import Array
from tipcal.dynamics.threshold_problem import CollapseRule

_LASTING_SHARE = 0.1
"""A run that spends this last share of its length beyond the level has collapsed. With less, an
excursion at the very end could count. With more, a late and shallow collapse could be missed."""


@dataclass(frozen=True)
class Collapse:
    """The verdict on one run."""

    steps: Array
    """For each rule, the index of the step at which its output collapsed, with a fraction. It is
    infinite if that did not."""
    nearest_approach: float
    """How far the run went towards a confirmed collapse: 0 at its start, and 1 at the collapse."""

    @property
    def step(self) -> float | None:
        """The step of the first collapse, or None if there was none."""
        return float(self.steps.min()) if np.isfinite(self.steps).any() else None


class CollapseDetector:
    """Judges series of the outputs that `rules` name, in the order of the rules."""

    def __init__(self, rules: Sequence[CollapseRule], means: Array, excursions: Array) -> None:
        """`means` and `excursions` describe the unforced model, with one entry for each rule."""
        sides = [
            (i, level, sign)
            for i, rule in enumerate(rules)
            for level, sign in ((rule.lowest, -1), (rule.highest, 1))
            if np.isfinite(level)
        ]
        rows, levels, signs = np.transpose(sides)
        self._rows = rows.astype(int)
        self._levels = levels[:, None]
        self._signs = signs[:, None]
        self._means = means
        self._depths = excursions[self._rows]
        self._distances = -self._beyond_level(means[:, None])[:, 0]

    @property
    def starts_collapsed(self) -> bool:
        """Whether the unforced mean is at or beyond a level already."""
        return bool((self._distances <= 0).any())

    def relative_to_distance(self, sizes: Array) -> float:
        """Return the largest ratio of an output's entry in `sizes` to its distance from a level."""
        return float((sizes[self._rows] / self._distances).max())

    def is_beyond_level(self, outputs: Array) -> bool:
        """Return whether any of these values, one for each rule, is beyond its level."""
        return bool((self._beyond_level(outputs[:, None]) > 0).any())

    def judge(self, series: Array, is_complete: bool = True) -> Collapse:
        """Return the verdict on a run, whose `series` has the shape (rule, step).

        If the run is not yet complete, its end cannot confirm a collapse.
        """
        beyond = self._beyond_level(np.column_stack([self._means, series]))
        lasting_steps = max(1, round(_LASTING_SHARE * series.shape[1]))
        passages = np.full(len(self._means), np.inf)
        for row, values, depth in zip(self._rows, beyond, self._depths, strict=True):
            if (values > depth).any():
                values = values[: np.argmax(values > depth) + 1]
            elif not (is_complete and (values[-lasting_steps:] > 0).all()):
                continue
            passages[row] = min(passages[row], _last_passage(values))
        progress = (beyond.max(axis=1) + self._distances) / (self._distances + self._depths)
        # The mean was put before the first step, which shifts each index by one.
        return Collapse(passages - 1, float(progress.max()))

    def _beyond_level(self, series: Array) -> Array:
        """Return how far past each level the series is, as (level, step); negative if short."""
        return self._signs * (series[self._rows] - self._levels)


def _last_passage(values: Array) -> float:
    """Return the index at which `values` last rose through zero, by linear interpolation."""
    before = np.flatnonzero(values <= 0)[-1]
    return float(before + values[before] / (values[before] - values[before + 1]))
