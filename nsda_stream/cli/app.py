"""The commands, each from a module of its own."""

import typer

from nsda_stream.cli.demo import demo
from nsda_stream.cli.feed import feed
from nsda_stream.cli.inspect import inspect
from nsda_stream.cli.replay import replay
from nsda_stream.cli.serve import serve

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
app.command()(demo)
app.command()(replay)
app.command()(serve)
app.command()(feed)
app.command()(inspect)


@app.callback()
def _nsda() -> None:
    """Classify streams whose classes drift."""


def main() -> None:
    app(prog_name="nsda")
