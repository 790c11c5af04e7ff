"""The `tipcal` command."""

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path

from tipcal.cli.init import init
from tipcal.errors import TipcalError
from tipcal.version import __version__


def main(arguments: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(
        prog="tipcal", description="Set up and check studies. `snakemake --cores N` runs them."
    )
    parser.add_argument("--version", action="version", version=f"tipcal {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    creating = commands.add_parser("init", help="write a Snakefile, a config and the profiles")
    creating.add_argument("folder", nargs="?", type=Path, default=Path(), help="default: here")
    creating.add_argument("--model", action="store_true", help="also write a model file to edit")
    checking = commands.add_parser("check", help="validate a config, and try each model briefly")
    checking.add_argument("config", nargs="?", type=Path, default=Path("config.yaml"))
    given = parser.parse_args(arguments)
    try:
        if given.command == "init":
            init(given.folder, given.model)
            return 0
        from tipcal.cli.check import check_config  # Slow to import.

        return 0 if check_config(given.config) else 1
    except (TipcalError, OSError) as error:
        print(error, file=sys.stderr)
        return 1
