"""What the records of one iteration of a search have in common.

An iteration has seven stages, each of which writes one record. They are defined beside this module:

- `points`: an equilibrium of the model, and what was measured there;
- `progress`: the state of the search, which is handed from one iteration to the next;
- `runs`: the results of the stages that run the model (1, 2, 4 and 5);
- `fits`: the results of the stages that analyse those runs (3 and 6);
- `proposals`: the result of stage 7, which says what to try next.
"""

from collections.abc import Mapping
from typing import Any

from tipcal.records.base import Record
from tipcal.records.progress import Status


class Skipped(Record):
    """This stage had nothing to do. Such a file is written only if it is asked for by name."""

    reason: str


def halts(contents: Mapping[str, Any]) -> bool:
    """Return whether a record leaves later stages nothing to do.

    That is so if the study has stopped, a run has failed or a step was rejected. `contents` holds
    the record's variables and attributes, by their names in the file.
    """
    has_stopped = contents.get("status", Status.RUNNING) != Status.RUNNING
    return has_stopped or "failure" in contents or not contents.get("accepted", True)
