"""What calibrated.yaml says about the fit to forced records, and the warning of misfit.

χ² is the sum of the squares of the weighted residuals, which are the model's values less the
record's.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from tipcal.notices import Code, Notice
from tipcal.observations.likelihood import CHI_SQUARED_95
from tipcal.observations.responses import ForcedSeries
from tipcal.records.responses import BestFit, Response
from tipcal.study.study import Study
from tipcal.text import format_quantity

_BETTER_FIT = 1.0
"""A later point whose χ² is lower by this much shows that the best fit was only a local one."""


def describe_response_holds(study: Study, response: Response) -> dict[str, Any]:
    """Return an entry of `holds` for each fitted output. All have the one χ² that they share."""
    entry = {
        "wanted": 0.0,
        "tolerance": CHI_SQUARED_95,
        "value": response.excess,
        "margin": CHI_SQUARED_95 - response.excess,
        "met": bool(response.excess <= CHI_SQUARED_95),
    }
    return {f"response({name})": dict(entry) for name in study.fitted}


def describe_fit(study: Study, best: BestFit) -> dict[str, Any]:
    """Return the section `best_fit`."""
    values = best.parameters[study.free_indices].tolist()
    section: dict[str, Any] = {"parameters": dict(zip(study.parameters, values, strict=True))}
    if best.tipping_forcing is not None:
        quantity = study.question.in_user_units(best.tipping_forcing)
        section[quantity.key] = float(quantity.value)
    records = study.forced_records.all
    misfits = [_describe_misfit(study, best, each, i) for i, each in enumerate(records)]
    section["misfit"] = any(misfits)
    if any(misfits):
        section["misfit_in_words"] = (
            f"Even the best fit is off by more than noise. {' '.join(filter(None, misfits))} So "
            "the model's equations or its fixed parameters are at fault, and no interval here "
            "includes that error."
        )
    section["series"] = [_describe_series(best, each, i) for i, each in enumerate(records)]
    return section


def _describe_series(best: BestFit, forced: ForcedSeries, index: int) -> dict[str, Any]:
    """Return the size of one series' residuals, and the noise that was found in them."""
    slow_variance = best.noise.red_variance[index].sum() + best.noise.forcing_variance[index]
    return {
        "observable": forced.series.name,
        "source": forced.series.source,
        "block": float(forced.blocks.spacing),
        "residual": float(np.sqrt(np.mean(best.residual[forced.rows] ** 2))),
        "white_noise": float(np.sqrt(best.noise.white_variance[index])),
        "slow_noise": float(np.sqrt(slow_variance)),
    }


def _describe_misfit(study: Study, best: BestFit, forced: ForcedSeries, index: int) -> str:
    """Return a sentence on where a series departs from the best fit, or "" if noise explains it."""
    if best.misfit[index] <= 1:
        return ""
    first, last = best.misfit_blocks[index]
    times = forced.series.start_time + forced.blocks.times[[first, last]]
    largest = np.abs(best.residual[forced.rows][first : last + 1]).max()
    amount = format_quantity(largest, study.model.unit(forced.series.name))
    return (
        f"From about the time {times[0]:.5g} to {times[1]:.5g}, it does not follow "
        f"{forced.series.source}, and is off by up to {amount}."
    )


def response_cautions(study: Study, response: Response) -> Iterator[Notice]:
    """Yield the warnings about the forced records, apart from that of misfit."""
    for forced in study.forced_records.all:
        yield from forced.series.cautions
    if response.excess < -_BETTER_FIT:
        yield Code.LOCAL_FIT.notice(
            f"These parameters fit the forced records better than the best fit did, by a χ² of "
            f"{-response.excess:.3g}. So that was a local optimum. Start from these, with `set`."
        )
