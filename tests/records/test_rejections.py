"""The causes of rejected steps can be read from a file, whether or not it stores them."""

import pytest

from tipcal.errors import Cause
from tipcal.records import netcdf
from tipcal.records.base import Record
from tipcal.records.rejections import Rejection, Rejections
from tipcal.records.runs import EquilibriumRecord


def dataset_with(rejections):
    dataset = EquilibriumRecord(steps=0, rejections=Rejections.of(rejections)).to_dataset({})
    return dataset.assign_attrs(format_version=netcdf.FORMAT_VERSION)


@pytest.fixture
def write_and_read(tmp_path):
    def rejections_in(dataset):
        netcdf.write(dataset, tmp_path / "equilibrium.nc")
        record = Record.from_dataset(netcdf.open_result(tmp_path / "equilibrium.nc"))
        return record.rejections.as_list()

    return rejections_in


@pytest.mark.parametrize("causes", [[], [Cause.BLOW_UP], list(Cause)])
def test_rejections_survive_a_round_trip(write_and_read, causes):
    rejections = [Rejection(cause, f"a hold was missed: λ ± {i}") for i, cause in enumerate(causes)]
    assert write_and_read(dataset_with(rejections)) == rejections


def test_an_explanation_of_several_lines_stays_one_rejection(write_and_read):
    dataset = dataset_with([Rejection(Cause.MODEL_ERROR, "it said:\nstop")])
    assert write_and_read(dataset) == [Rejection(Cause.MODEL_ERROR, "it said: stop")]


def test_a_file_that_has_only_explanations_gets_their_causes(write_and_read):
    causes = {
        "the eigenvalue did not improve": Cause.NO_GAIN,
        "the threshold did not improve": Cause.NO_GAIN,
        "the model would be so near its tipping point that its own noise could tip it": (
            Cause.NOISE_CAN_TIP
        ),
        "a mode that the autocorrelation does not show would be all but unstable": (
            Cause.HIDDEN_MODE
        ),
        "the holds could not be restored: q is 3, not within 0.1 of 2": Cause.HOLDS_NOT_MET,
        "a hold was missed: q is 3, not within 0.1 of 2": Cause.HOLDS_NOT_MET,
        "ValueError: the eigenvalue did not improve": Cause.MODEL_ERROR,
    }
    dataset = dataset_with([]).assign_attrs(rejections="\n".join(causes))
    assert "rejection_causes" not in dataset.attrs
    assert write_and_read(dataset) == [Rejection(cause, text) for text, cause in causes.items()]
