"""Makes `python -m tipcal` do the same as the `tipcal` command."""

from tipcal.cli import main

raise SystemExit(main())
