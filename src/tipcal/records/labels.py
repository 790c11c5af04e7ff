"""Giving a record its coordinates, units and provenance."""

import json
from collections.abc import Mapping, Sequence
from typing import Any

import xarray as xr

from tipcal.config.experiment import Experiment, parse_hold_key
from tipcal.config.study import CostStudy, Study
from tipcal.config.subsets import choose_subsets
from tipcal.records.base import Axis, Record
from tipcal.records.netcdf import FORMAT_VERSION
from tipcal.records.results import VERSIONS
from tipcal.version import __version__


def axes_of(study: Experiment[Any]) -> dict[str, Axis]:
    model = study.model

    def axis(long_name: str, names: Sequence[str]) -> Axis:
        return Axis(long_name, names, [study.unit(parse_hold_key(name)[0]) for name in names])

    state = list(model.state)
    axes = {
        "model_parameter": axis("parameter of the model", list(model.parameters)),
        "state_variable": axis("state variable", state),
        "output": axis("observable or state variable", model.outputs),
        "parameter": axis("parameter that may change", study.parameters),
        "observable": axis("observable: those tuned, then others that are held", study.tracked),
        "response": axis("observable after the step", study.observables),
        "predictor": axis("observable before the step", study.observables),
        "signal": axis("first observable", study.observables[:1]),
        "version": Axis("before or after calibration", VERSIONS),
        "end": Axis("end of the interval", ("lower", "upper")),
        "time": Axis("time", ["time"], [model.time_unit]),
        "tendency": Axis("tendency", ["tendency"], [study.rate_unit(state[0]) if state else "1"]),
    }
    if isinstance(study, Study):
        axes["hold"] = axis("held quantity", list(study.holds))
        axes["observed"] = axis("observable that has a record", study.observed)
        axes["figure"] = Axis("what is compared with a record", ("recovery_time", "std"))
        axes["complex"] = Axis("part of a complex number", ("real", "imaginary"))
        if study.settings.sweep is not None:
            axes["forcing"] = axis("forcing", [study.settings.sweep.parameter])
        if study.threshold is not None:
            axes["threshold"] = axis("forcing", [study.threshold.parameter])
    if isinstance(study, CostStudy):
        axes["subset"] = Axis("subset of the parameters", list(choose_subsets(study)))
    return axes


def label(
    record: Record, study: Experiment[Any], stage: str, number: int, settings: Mapping[str, Any]
) -> xr.Dataset:
    """The dataset for `record`, which `stage` made in iteration `number` (0 for none)."""
    dataset = record.to_dataset(axes_of(study))
    source = f"tipcal {__version__}"
    dataset.attrs |= {
        "Conventions": "CF-1.11",
        "source": source,
        "history": f"made by the stage {stage} of {source}",
        "references": "Pals et al., Targeted Calibration to Adjust Stability Biases in Complex "
        "Dynamical System Models",
        "format_version": FORMAT_VERSION,
        "tipcal_version": __version__,
        "study": study.name,
        "stage": stage,
        "iteration_number": number,
        "seed": study.settings.seed,
        "settings": json.dumps(settings),
    }
    return dataset
