"""Stage 5: run with varied parameters (the paper's step 4). Stage 6: fit what that changed."""

from tipcal.methods.paired.fit import fit_pairs
from tipcal.methods.paired.offsets import RESPONSE, run_with_offset
from tipcal.methods.paper.fit import fit_second_order
from tipcal.records.iteration import OffsetRuns, Sensitivities, WanderingRun
from tipcal.stages.context import Context
from tipcal.stages.wandering_run import wander


def run_varied(context: Context) -> OffsetRuns | WanderingRun:
    study = context.study
    if study.settings.method == "paper":
        return wander(context).replace(steps=context.simulator.steps)
    index, member = divmod(context.part, study.settings.members)
    moments, offsets, last = (
        context.fixed_run.state_moments,
        context.noise.offset,
        context.last_proposal,
    )
    assert moments is not None and offsets is not None
    return run_with_offset(
        study,
        context.simulator,
        context.space,
        context.progress.point,
        moments[member],
        index,
        member,
        offsets[index],
        last.response if last else RESPONSE,
    )


def fit_sensitivities(context: Context) -> Sensitivities:
    study, point, run = context.study, context.progress.point, context.records["varied_run"]
    if isinstance(run, OffsetRuns):
        return fit_pairs(run, point, len(study.parameters))
    assert context.noise.amplitude is not None and context.var_fit.var is not None
    return fit_second_order(
        run.moments.sum(axis=0),
        context.noise.amplitude,
        run.direct_effect,
        context.var_fit.var,
        point.rest.outputs[study.columns[: len(study.observables)]],
        point.rest.values[study.free],
        context.space.stretch(point.rest.values),
    )
