"""The `olq` command. Commands import their machinery when they run, so `--help` is instant."""

from olq_torch.cli.app import main

__all__ = ["main"]
