"""`nsda demo`."""

from nsda_stream.cli import replay, terminal

STREAM = "river:DriftingSensors"
_INTRODUCTION = (
    "Four simulated gas sensors tell air, ethanol and acetone apart while they drift and age.",
    "Each reading is predicted, then learned. A pooled LDA learns the same rows and forgets none.",
    "",
)


def demo(
    compare: replay.Compare = None, report: replay.Report = None, as_json: replay.Json = False
) -> None:
    """Replay a simulated stream of drifting sensors, beside a pooled LDA."""
    with terminal.command():
        for line in () if as_json else _INTRODUCTION:
            terminal.say(line)
        peers = ["lda", *(compare or ())]
        replay.run(replay.Request(STREAM, compare=peers, report=report, as_json=as_json))
        if not as_json:
            terminal.say()
            terminal.say("Try a file of your own: nsda replay FILE --report report.html")
