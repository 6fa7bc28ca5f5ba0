"""The commands, each from a module of its own."""

import typer

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False)


@app.callback()
def _nsda() -> None:
    """Classify streams whose classes drift."""


def main() -> None:
    app(prog_name="nsda")
