"""Stage 4: decide how far to vary each parameter (the paper's step 3)."""

import numpy as np

from tipcal.arrays import Array
from tipcal.methods.paired.offsets import choose_offsets
from tipcal.methods.paper.noise import NoiseCalibration, persistence_for
from tipcal.methods.space import Space, find_scales, lacks_scale
from tipcal.records.iteration import NoiseRecord
from tipcal.stages.context import Context


def calibrate_noise(context: Context) -> NoiseRecord:
    study, point, last = context.study, context.progress.point, context.last_proposal
    known = context.progress.scale
    scale = np.abs(study.values[study.free]) if known is None else known
    simulates = study.settings.method == "paper"
    if known is None and lacks_scale(study.values[study.free], study.bounds).any():
        simulates = True
        scale = find_scales(
            context.simulator,
            point.rest,
            study.free,
            study.bounds,
            study.columns,
            point.timescale,
            study.settings.seed,
        )
    space = Space.of(study, scale, context.progress.edges)
    if study.settings.method == "paper":
        record = _amplitudes(context, space)
    else:
        record = NoiseRecord(steps=0, scale=scale, offset=choose_offsets(study, space, point, last))
    return record.replace(steps=context.simulator.steps if simulates else 0)


def _amplitudes(context: Context, space: Space) -> NoiseRecord:
    study, point, last = context.study, context.progress.point, context.last_proposal
    settings, rest = study.settings.noise, point.rest
    persistence = persistence_for(point.eigenvalue, point.eigenvalue_error)
    record = NoiseRecord(steps=0, scale=space.scale, persistence=persistence)
    uncapped: Array | None = last.amplitude if last else None
    if uncapped is None or (context.number - 1) % settings.every == 0:
        found = NoiseCalibration(
            context.simulator,
            rest,
            study.columns[: len(study.observables)],
            point.std * context.paper_noise,
            study.free,
            (space.lower, space.upper),
            space.stretch(rest.values),
            persistence,
            settings,
            context.stream("noise").scaled(context.paper_noise),
        ).run(uncapped)
        uncapped = found.chosen
        record = record.replace(
            significant=found.significant,
            trial_amplitude=found.tried,
            trial_variance=found.variances,
        )
    amplitude = uncapped
    if settings.max_fraction:
        amplitude = np.minimum(uncapped, settings.max_fraction * space.size(rest.values))
    # Smaller changes than this are lost in rounding; such a parameter stays where it is.
    amplitude = np.where(amplitude > 1e-13 * space.scale, amplitude, 0.0)
    return record.replace(amplitude=amplitude, uncapped=uncapped)
