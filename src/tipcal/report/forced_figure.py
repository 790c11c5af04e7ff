"""The forcing through time, and the runs of the starting and the calibrated models under it."""

from pathlib import Path
from typing import Any

import numpy as np

from tipcal.report.style import GREY, MODEL_STYLES, Models, axis_label, figure, legend_above
from tipcal.study.study import Study
from tipcal.tipping.forced import ForcedQuestion


def question_shown(study: Study, models: Models) -> ForcedQuestion | None:
    """Return the leading question of which all these models have forced runs, if there is one."""
    for question in reversed(study.questions):
        if isinstance(question, ForcedQuestion) and all(
            f"{question.stored_as}_response" in model for model in models.values()
        ):
            return question
    return None


def draw_forced_runs(study: Study, models: Models, folder: Path) -> None:
    """Draw the forcing above the runs under it, if there are any."""
    if question := question_shown(study, models):
        with figure(folder, "forced", 2, columns=1, height=2.3) as (forcing_panel, response_panel):
            draw_forcings(forcing_panel, question, models)
            response_panel.sharex(forcing_panel)
            draw_runs(response_panel, question, models)
            legend_above(response_panel, columns=4)


def draw_forcings(panel: Any, question: ForcedQuestion, models: Models) -> None:
    """Draw the forcing of each model, in grey if it is the same for all."""
    curves = np.array([question.curves(model)[0] for model in models.values()])
    is_shared = (curves == curves[0]).all()
    for curve, (colour, line, _) in zip(curves, MODEL_STYLES, strict=False):
        panel.plot(
            *curve, color=GREY if is_shared else colour, linestyle="-" if is_shared else line
        )
    panel.set(ylabel=axis_label(question.parameter, question.model.unit(question.parameter)))


def draw_runs(panel: Any, question: ForcedQuestion, models: Models) -> None:
    """Draw the first output of `collapse` in each model's run, with labels for a legend."""
    for (label, model), (colour, line, _) in zip(models.items(), MODEL_STYLES, strict=False):
        time, response = (model[f"{question.stored_as}_{name}"] for name in ("time", "response"))
        panel.plot(time, response, label=label, color=colour, linestyle=line)
        panel.axvline(question.curves(model)[1], color=colour, lw=0.6)
    column, *levels = question.problem.rules[0]
    for level in filter(np.isfinite, levels):
        panel.axhline(level, color=GREY, linestyle=":", label="collapse")
    name = question.model.outputs[column]
    panel.set(
        xlabel=axis_label("time", question.model.time_unit),
        ylabel=axis_label(name, question.model.unit(name)),
    )
