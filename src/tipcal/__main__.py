"""`python -m tipcal`."""

from tipcal.cli import main

raise SystemExit(main())
