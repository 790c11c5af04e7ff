"""The command `tipcal init`, which writes the files of a new project."""

import os
from pathlib import Path

from tipcal.resources import bundled_folder

_SNAKEFILE = """\
import tipcal


# The rules come with the package.
include: tipcal.snakefile()


# The default target. Add the outputs of any rules of your own.
rule everything:
    default_target: True
    input:
        rules.all.input,
    localrule: True
"""

_MODEL_CONFIG = """\
# `tipcal check` tries this out; `snakemake --cores 2` runs it.
results: results

studies:
  # Where does the model tip, as the monsoon weakens?
  as_given:
    model: model.py
    threshold: {parameter: monsoon, limit: -400}

  # How early or late could it, if these parameters may change and the cover may not?
  my_model:
    model: model.py
    method: auto                       # the cheapest that suits the model
    parameters:                        # those that may change; each bound is optional
      feedback: {min: 50, max: 600}
      dry_rain: {min: 0, max: 500}
    hold: {cover: 0.005}               # keep these means; by default those of the observables
    threshold: {parameter: monsoon, limit: -400}
    goal: range                        # without this, the model is made slower to recover
"""


def init(folder: Path, with_model: bool) -> None:
    """Write a Snakefile, a config and Snakemake's profiles into `folder`, and print their names.

    `with_model` adds an example of a model file. A file that exists is never overwritten.
    """
    for name, text in _project_files(with_model).items():
        path = folder / name
        if os.path.lexists(path):
            print(f"kept    {path} (it exists)")
            continue
        path.parent.mkdir(parents=True, exist_ok=True)
        with path.open("x", encoding="utf-8") as file:
            file.write(text)
        if path.suffix == ".sh":
            path.chmod(0o755)
        print(f"wrote   {path}")
    print("Next: `tipcal check`, then `snakemake --cores 2`.")


def _project_files(with_model: bool) -> dict[str, str]:
    """Return the text of each file of a new project, by its relative path."""
    source = bundled_folder()
    files = {"Snakefile": _SNAKEFILE}
    if with_model:
        files["config.yaml"] = _MODEL_CONFIG
        files["model.py"] = (source / "examples" / "green_sahara.py").read_text("utf-8")
    else:
        files["config.yaml"] = (source / "config.yaml").read_text("utf-8")
    for profile in sorted((source / "profiles").glob("*/*.*")):
        files[str(profile.relative_to(source))] = profile.read_text("utf-8")
    return files
