"""Conversion of a record (a stored dataclass) to a dataset with labels, units and provenance."""

import json
from collections.abc import Mapping, Sequence
from typing import Any

import xarray as xr

from tipcal.records.base import Axis, Record
from tipcal.records.netcdf import FORMAT_VERSION
from tipcal.records.versions import VERSIONS
from tipcal.study.experiment import Experiment, parse_hold_key
from tipcal.study.study import CostStudy, Study
from tipcal.study.subsets import choose_subsets
from tipcal.version import __version__


def axes_of(study: Experiment[Any]) -> dict[str, Axis]:
    """Return the labels and units of the dimensions that a study's records may have.

    Some, such as `signal` and `time`, have one label, and serve only to give a variable its unit.
    """
    model = study.model

    def axis(long_name: str, names: Sequence[str]) -> Axis:
        """Return an axis of the model's quantities. A name such as "std(q)" has the unit of q."""
        return Axis(long_name, names, [study.model.unit(parse_hold_key(name)[0]) for name in names])

    state_names = list(model.state)
    tendency_unit = study.rate_unit(state_names[0]) if state_names else "1"
    axes = {
        "model_parameter": axis("parameter of the model", list(model.parameters)),
        "state_variable": axis("state variable", state_names),
        "output": axis("observable or state variable", model.outputs),
        "parameter": axis("parameter that the study may change", study.parameters),
        "observable": axis("observable: first those tuned, then others held", study.tracked),
        "response": axis("observable after a model step", study.observables),
        "predictor": axis("observable before a model step", study.observables),
        "signal": axis("first observable", study.observables[:1]),
        "version": Axis("model before or after calibration", VERSIONS),
        "end": Axis("end of the interval", ("lower", "upper")),
        "time": Axis("time", ["time"], [model.time_unit]),
        "tendency": Axis("tendency", ["tendency"], [tendency_unit]),
    }
    if isinstance(study, Study):
        axes["hold"] = axis("quantity that is held within a tolerance", list(study.holds))
        axes["observed"] = axis("observable that has an observed series", study.observed)
        axes["figure"] = Axis("statistic compared with observations", ("recovery_time", "std"))
        axes["complex"] = Axis("part of a complex number", ("real", "imaginary"))
        if study.settings.sweep is not None:
            axes["forcing"] = axis("forcing", [study.settings.sweep.parameter])
        for question in study.questions:
            axes[question.name] = axis("forcing", [question.parameter])
            axes[f"{question.name}_parameter"] = axis("forcing", question.parameters)
            axes["objective"] = Axis("measure of a search", ["measure"], [question.search_axis[1]])
        axes["collapsing"] = axis("output that collapses", list(study.settings.collapse)[:1])
        axes["collapse_output"] = axis("output that collapses", list(study.settings.collapse))
    if isinstance(study, CostStudy):
        axes["subset"] = Axis("subset of the parameters", list(choose_subsets(study)))
    return axes


def label(
    record: Record, study: Experiment[Any], stage: str, number: int, settings: Mapping[str, Any]
) -> xr.Dataset:
    """Return `record` as a dataset that follows the CF conventions and says how it was made.

    It was made by `stage` from these `settings`, in iteration `number` (0 outside the iterations).
    """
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
