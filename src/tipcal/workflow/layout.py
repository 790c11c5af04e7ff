"""Where each result lives. Without arguments, a method gives the rule's pattern."""

import os
import re
from dataclasses import dataclass

_START = r"(?:starts/\d+/)?"
_ITERATION = r"iterations/(?!0000)\d{4}"
FINAL = "final"


@dataclass(frozen=True)
class Position:
    """One folder of stages."""

    start: int
    number: int
    closing: bool = False
    """It only measures the last proposal."""

    @property
    def folder(self) -> str:
        prefix = "" if self.start == 1 else f"starts/{self.start:03d}/"
        return prefix + (FINAL if self.closing else f"iterations/{self.number:04d}")

    @staticmethod
    def parse(folder: str, iterations: int) -> "Position":
        words = folder.split("/")
        start = int(words[1]) if words[0] == "starts" else 1
        if words[-1] == FINAL:
            return Position(start, iterations + 1, closing=True)
        return Position(start, int(words[-1]))


def any_of(names: list[str]) -> str:
    """A wildcard's constraint; it matches nothing if there are no names."""
    return "|".join(map(re.escape, names)) or "(?!)"


class Layout:
    def __init__(self, results: str, studies: list[str], costs: list[str]) -> None:
        self.root = os.path.normpath(os.path.expanduser(results))
        self._study, self._cost = f"{{study,{any_of(studies)}}}", f"{{cost,{any_of(costs)}}}"

    def report(self) -> str:
        return f"{self.root}/report.html"

    def study(self, file: str, name: str | None = None) -> str:
        return f"{self.root}/studies/{name or self._study}/{file}"

    def stage(
        self, stage: str, name: str | None = None, position: Position | None = None, part: str = ""
    ) -> str:
        # A further start's first update comes from the rule `scatter`.
        pattern = rf"{{folder,(?!starts/\d+/iterations/0001){_START}(?:{_ITERATION}|{FINAL})}}"
        return self.study(f"{position.folder if position else pattern}/{stage}{part}.nc", name)

    def scatter(self) -> str:
        return self.study(r"{folder,starts/\d+/iterations/0001}/update.nc")

    def cost(self, file: str, name: str | None = None) -> str:
        return f"{self.root}/costs/{name or self._cost}/{file}"

    def subset(self, name: str | None = None, subset: str = "{subset,[^/]+}") -> str:
        return self.cost(f"subsets/{subset}.nc", name)
