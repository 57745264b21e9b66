"""The `nbmf-zoo` command."""

from nbmf_zoo.cli._main import main

__all__ = ["main"]
