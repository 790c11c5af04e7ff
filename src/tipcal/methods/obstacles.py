"""Putting into words what keeps a search from going further."""

import numpy as np

from tipcal.methods.holds import Holds
from tipcal.methods.space import Space
from tipcal.records.iteration import Progress
from tipcal.study import Study


def describe_obstacles(study: Study, progress: Progress) -> str:
    """Which bounds, edges and holds are in the way."""
    point, names, sentences = progress.point, study.parameters, []
    values = point.rest.values
    bound = Space.during(study, progress).bounds_met(values)
    if bound:
        listed = ", ".join(f"{names[i]} ({side})" for i, side in bound.items())
        sentences.append(f"On their bounds: {listed}.")
    edge = Space.during(study, progress, progress.edges).bounds_met(values).keys() - bound.keys()
    if edge and progress.edges is not None:
        listed = ", ".join(f"{names[i]} = {values[study.free[i]]:.5g}" for i in sorted(edge))
        sentences.append(f"Beyond {listed}, {progress.edges.cause}.")
    holds = Holds.of(study, progress)
    tight = [holds.names[i] for i in np.flatnonzero(np.abs(holds.residual_at(point)) > 0.85)]
    if tight and study.safeguarded:
        sentences.append(f"At the limit of their tolerance: {', '.join(tight)}.")
    return " ".join(sentences)
