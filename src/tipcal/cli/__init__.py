"""The `tipcal` command, with its subcommands `init` and `check`."""

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path

from tipcal.cli.init import init
from tipcal.errors import TipcalError
from tipcal.version import __version__


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status: 0 for success and 1 for a problem."""
    options = _parser().parse_args(arguments)
    try:
        if options.command == "init":
            init(options.folder, with_model=options.model)
            return 0
        from tipcal.cli.check import check_config  # This is slow to import.

        return 0 if check_config(options.config) else 1
    except (TipcalError, OSError) as error:
        print(error, file=sys.stderr)
        return 1


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="tipcal", description="Set up and check studies. `snakemake --cores N` runs them."
    )
    parser.add_argument("--version", action="version", version=f"tipcal {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    init_parser = commands.add_parser("init", help="write a Snakefile, a config and the profiles")
    init_parser.add_argument("folder", nargs="?", type=Path, default=Path(), help="default: here")
    init_parser.add_argument("--model", action="store_true", help="also write a model file to edit")
    check_parser = commands.add_parser(
        "check", help="validate a config, and try each model briefly"
    )
    check_parser.add_argument("config", nargs="?", type=Path, default=Path("config.yaml"))
    return parser
