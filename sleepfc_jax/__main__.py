"""Lets `python -m sleepfc_jax` run the `sleepfc` command."""

import sys

from sleepfc_jax.cli.main import main

sys.exit(main())
