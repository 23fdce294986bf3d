"""The command `pcrobust`."""

from pcrobust.cli.command import main

__all__ = ["main"]
