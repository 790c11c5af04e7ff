"""The configuration keys that the paired method adds to a study.

That method finds derivatives by finite differences, offsetting one parameter at a time.
"""

from typing import Annotated

from pydantic import Field

from tipcal.config.settings import StudySettings
from tipcal.config.values import Positive, Section


# The section is named after the stage that chooses how far to vary the parameters.
class Noise(Section):
    offset: Annotated[Positive, Field(le=1)] | None = None
    """Each parameter's relative offset. By default 0.01, and less where the eigenvalue responds
    strongly."""


class PairedSettings(StudySettings):
    noise: Noise = Noise()
