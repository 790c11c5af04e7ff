"""The files that come with the package: the workflow, Snakemake's profiles and the examples."""

from pathlib import Path


def bundled_folder() -> Path:
    """Return the folder of those files: one inside an installed wheel, or a checkout's root."""
    package = Path(__file__).parent
    return package / "bundled" if (package / "bundled").is_dir() else package.parents[1]


def snakefile() -> str:
    """Return the path of the workflow, for Snakemake's `include` and `module` statements."""
    return str(bundled_folder() / "Snakefile")
