import pickle

from tipcal.notices import Code, with_codes
from tipcal.records.base import Record
from tipcal.records.runs import EquilibriumRecord


def test_codes_survive_a_file_and_another_process():
    notices = (
        Code.NOT_COMPILED.notice("It is slow,\nsadly."),
        Code.STILL_DRIFTING.notice("It drifts."),
    )
    dataset = EquilibriumRecord(steps=0, notice=notices).to_dataset({})
    read = pickle.loads(pickle.dumps(Record.from_dataset(dataset))).notice
    assert dataset.notice == "It is slow, sadly.\nIt drifts."
    assert [(each, each.code) for each in read] == [(each, each.code) for each in notices]


def test_warnings_that_were_stored_without_codes_keep_their_text():
    stored = [
        # This is the sentence as existing files hold it, so it must not be edited.
        "Changing a, b changes nothing in short runs from the equilibrium: the output stays the "
        "same to the last digit. It may act only in other states, or the model may not read it.",
        "Another warning.",
    ]
    read = with_codes(stored, [])
    assert list(read) == stored and [each.code for each in read] == [Code.NO_EFFECT, Code.UNCODED]
    assert with_codes(["Of a later release."], ["new_code"])[0].code is Code.UNCODED
