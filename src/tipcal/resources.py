"""The files that come with the package: the workflow, the profiles and the templates."""

from pathlib import Path


def bundled() -> Path:
    """Their folder: inside an installed wheel, or the root of a checkout."""
    package = Path(__file__).parent
    return package / "bundled" if (package / "bundled").is_dir() else package.parents[1]


def snakefile() -> str:
    """The path of the workflow, for Snakemake's `include` and `module`."""
    return str(bundled() / "Snakefile")
