"""The keys that the paired method adds to a study."""

from typing import Annotated

from pydantic import Field

from tipcal.config.settings import StudySettings
from tipcal.config.values import Positive, Section


class Noise(Section):
    offset: Annotated[Positive, Field(le=1)] | None = None
    """Each parameter's relative offset. By default 0.01, less where the response is
    strong."""


class PairedSettings(StudySettings):
    noise: Noise = Noise()
