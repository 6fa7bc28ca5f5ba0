"""The `nsda` command: argument parsing and terminal output."""

from nsda_stream.cli.app import main

__all__ = ["main"]
