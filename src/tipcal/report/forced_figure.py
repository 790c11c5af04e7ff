"""The forcing through time, and the runs of the starting and the calibrated models under it."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.ticker import LogFormatter

from tipcal.report.style import (
    GREY,
    MAX_ROWS,
    MODEL_STYLES,
    SCENARIO_COLOURS,
    Models,
    axis_label,
    escape_dollars,
    figure,
    legend_above,
)
from tipcal.study.study import Study
from tipcal.tipping.forced import Curve, ForcedQuestion

_MAX_FORCINGS = 3
_ROW_HEIGHT = 1.9


def question_shown(study: Study, models: Models) -> ForcedQuestion | None:
    """Return the leading question of which all these models have forced runs, if there is one."""
    for question in reversed(study.questions):
        if isinstance(question, ForcedQuestion) and all(
            f"{question.stored_as}_response" in model for model in models.values()
        ):
            return question
    return None


def draw_forced_runs(study: Study, models: Models, folder: Path) -> None:
    """Draw each forcing above the runs of each output under it, if there are any."""
    if (question := question_shown(study, models)) is None:
        return
    forcings = question.parameters[:_MAX_FORCINGS]
    outputs = min(MAX_ROWS, *(len(question.response_curves(each)) for each in models.values()))
    with figure(folder, "forced", len(forcings) + outputs, 1, _ROW_HEIGHT) as panels:
        for i, name in enumerate(forcings):
            _draw_forcing(panels[i], [question.forcing_curves(each)[i] for each in models.values()])
            panels[i].set(ylabel=axis_label(name, study.model.unit(name)))
        for i, panel in enumerate(panels[len(forcings) :]):
            draw_runs(panel, question, models, output=i)
        _share_time(panels, question)
        legend_above(panels[-1], columns=4)


def _draw_forcing(panel: Any, curves: list[Curve]) -> None:
    """Draw one forcing of each model, in grey if it is the same for all."""
    if all(np.array_equal(curve.values, curves[0].values) for curve in curves):
        longest = max(curves, key=lambda curve: curve.times[-1])
        panel.plot(longest.times, longest.values, color=GREY)
        return
    for curve, (colour, line, _) in zip(curves, MODEL_STYLES, strict=False):
        panel.plot(curve.times, curve.values, color=colour, linestyle=line)


def draw_runs(panel: Any, question: ForcedQuestion, models: Models, output: int = 0) -> None:
    """Draw one output of `collapse` in each model's run, with labels for a legend."""
    for (label, model), (colour, line, _) in zip(models.items(), MODEL_STYLES, strict=False):
        curve = question.response_curves(model)[output]
        panel.plot(curve.times, curve.values, label=label, color=colour, linestyle=line)
        panel.axvline(curve.mark, color=colour, lw=0.6)
    _draw_levels(panel, question, output)


def _draw_levels(panel: Any, question: ForcedQuestion, output: int) -> None:
    """Draw the levels of one output, and label its panel."""
    _, *levels = question.problem.rules[output]
    for level in filter(np.isfinite, levels):
        panel.axhline(level, color=GREY, linestyle=":", label="collapse")
    name = question.outputs[output]
    panel.set(
        xlabel=axis_label("time", question.model.time_unit),
        ylabel=axis_label(name, question.model.unit(name)),
    )


def _share_time(panels: Any, *questions: ForcedQuestion) -> None:
    """Give all panels one axis of time, and shade what lies beyond the end of every forcing."""
    left, right = np.percentile([panel.dataLim.intervalx for panel in panels], [0, 100])
    end = max(each.problem.start_time + each.problem.steps * each.model.dt for each in questions)
    for panel in panels:
        if left < end < right and questions[0].problem.steps:
            panel.axvspan(end, right, color=GREY, alpha=0.1, lw=0, label="last forcing held")
        panel.set(xlim=(left, right))
        panel.label_outer()


def draw_scenarios(runs: Mapping[str, tuple[ForcedQuestion, Models]], folder: Path) -> None:
    """Draw several scenarios together: the model as given under each, inside any range."""
    questions = [question for question, _ in runs.values()]
    model = questions[0].model
    forcings = list(dict.fromkeys(name for each in questions for name in each.parameters))
    forcings, outputs = forcings[:_MAX_FORCINGS], questions[0].outputs[:MAX_ROWS]
    with figure(folder, "scenarios", len(forcings) + len(outputs), 1, _ROW_HEIGHT) as panels:
        for number, (label, (question, models)) in enumerate(runs.items()):
            style = {"color": SCENARIO_COLOURS[number % len(SCENARIO_COLOURS)]}
            given, *others = models.values()
            curves = dict(zip(question.parameters, question.forcing_curves(given), strict=True))
            for panel, name in zip(panels, forcings, strict=False):
                if name in curves:
                    panel.plot(curves[name].times, curves[name].values, **style)
                panel.set(ylabel=axis_label(name, model.unit(name)))
            for i, panel in enumerate(panels[len(forcings) :]):
                curve = question.response_curves(given)[i]
                panel.plot(curve.times, curve.values, label=escape_dollars(label), **style)
                for other in (question.response_curves(each)[i] for each in others):
                    panel.plot(other.times, other.values, lw=0.6, alpha=0.7, **style)
        for i, panel in enumerate(panels[len(forcings) :]):
            _draw_levels(panel, questions[0], i)
        _share_time(panels, *questions)
        legend_above(panels[-1], columns=3)


def draw_safe_limits(study: Study, models: Models, folder: Path) -> None:
    """Draw the first forcing's largest safe peak against the duration, if that is known."""
    given = next(iter(models.values()))
    if not all("scenario_safe_peak" in model for model in models.values()):
        return
    name = study.question.parameter
    with figure(folder, "safe_limits", 1, height=3.2) as (panel,):
        order = np.argsort(given.scenario_safe_duration.values)
        for (label, model), (colour, line, marker) in zip(
            models.items(), MODEL_STYLES, strict=False
        ):
            curve = model.scenario_safe_duration[order], model.scenario_safe_peak[order]
            panel.plot(*curve, color=colour, linestyle=line, marker=marker, label=label)
        own = given.scenario_safe_own_duration, given.scenario_safe_own_peak
        panel.plot(*own, "k*", markersize=11, label="this scenario")
        if own[0] > 0:
            panel.set_xscale("log")
            panel.xaxis.set(major_formatter=LogFormatter(), minor_formatter=LogFormatter())
        panel.set(
            xlabel=axis_label("duration", study.model.time_unit),
            ylabel=axis_label(f"peak of {name}", study.model.unit(name)),
        )
        legend_above(panel, columns=4)
