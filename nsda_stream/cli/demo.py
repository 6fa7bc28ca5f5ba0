"""`nsda demo`."""

from typing import Annotated

from typer import BadParameter, Option

from nsda_stream.cli import replay, terminal
from nsda_stream.cli.kafka_demo import kafka_demo

STREAM = "river:DriftingSensors"
LABELLED_ROWS = 2000
_INTRODUCTION = (
    "Four simulated gas sensors tell air, ethanol and acetone apart while they drift and age.",
    f"The first {LABELLED_ROWS:,} readings get their labels. Then the labels stop, and the model",
    "follows the gases through the unlabelled readings. A pooled LDA gets the same labels.",
    "",
)


def demo(
    compare: replay.Compare = None,
    report: replay.Report = None,
    as_json: replay.Json = False,
    kafka: Annotated[
        bool, Option("--kafka", help="Serve the stream from a local broker instead.")
    ] = False,
) -> None:
    """Replay a simulated stream of drifting sensors whose labels stop, beside a pooled LDA."""
    if kafka and (compare or report or as_json):
        raise BadParameter("--kafka does not go with --compare, --report or --json")
    if kafka:
        kafka_demo(STREAM)
        return
    with terminal.command():
        for line in () if as_json else _INTRODUCTION:
            terminal.say(line)
        peers = ["lda", *(compare or ())]
        replay.run(
            replay.Request(
                STREAM, labels_until=LABELLED_ROWS, compare=peers, report=report, as_json=as_json
            )
        )
        if not as_json:
            terminal.say()
            terminal.say("Try a file of your own: nsda replay FILE --report report.html")
