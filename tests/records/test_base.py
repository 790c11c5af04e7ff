import pytest

import tipcal
from tipcal.records.base import Record


@pytest.fixture
def stored(root):
    return root / "tests/data/format_1/results/studies/paired/iterations/0001/var_fit.nc"


def test_damage_is_named(stored, tmp_path):
    with pytest.raises(tipcal.FormatError, match="damaged or incomplete: it has no var_matrix"):
        Record.from_dataset(tipcal.open_result(stored).drop_vars("var_matrix"))
    data = stored.read_bytes()
    for length in range(0, len(data) - 8, 97):
        (tmp_path / "cut.nc").write_bytes(data[:length])
        with pytest.raises(tipcal.FormatError):
            tipcal.open_result(tmp_path / "cut.nc")


@pytest.mark.parametrize("broken", ["tipcal.records.base.fields_of", "xarray.load_dataset"])
def test_a_fault_in_the_code_is_not_blamed_on_the_file(stored, monkeypatch, broken):
    monkeypatch.setattr(broken, lambda: None)
    with pytest.raises(TypeError):
        Record.from_dataset(tipcal.open_result(stored))
