"""A summary in words and figures, as both the terminal and the report give it."""

from collections.abc import Mapping
from typing import Any

TITLES = {
    "nsda": "NSDA",
    "no_change": "no change",
    "majority": "majority",
    "lda": "pooled LDA",
}
HEADINGS = ("", "accuracy", "macro F1", "log loss", "temporal kappa", "rows/s")
_COUNTS = {
    "skipped": "bad rows skipped",
    "late_labels": "labels for a time that had left the lag",
    "too_old": "rows from before the lag, answered for its oldest step",
    "expired": "rows dropped while waiting for a label (too many, or an id used again)",
    "unmatched_labels": "labels for an id that was not waiting",
    "time_leaps": "rows dated far ahead of the rest, not learned",
    "revisions": "revisions",
}


def printable(text: str) -> str:
    """With escapes for control characters, which a terminal or a page would act on."""
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def counted(count: int, one: str, several: str = "") -> str:
    return f"{count:,} {one if count == 1 else several or one + 's'}"


def overview(summary: Mapping[str, Any]) -> str:
    return (
        f"{counted(summary['rows'], 'row')}, {summary['scored']:,} scored; "
        f"{counted(len(summary['features']), 'feature')}, "
        f"{counted(len(summary['classes']), 'class', 'classes')}"
        + ("; interrupted" if summary["interrupted"] else "")
    )


def score_rows(summary: Mapping[str, Any]) -> list[list[str]]:
    """Under HEADINGS. A speed is that of the model alone, without reading the file."""
    own = {**summary, "rows_per_second": summary["model_rows_per_second"]}
    formats = {
        "accuracy": ".2%",
        "macro_f1": ".2%",
        "log_loss": ".3f",
        "kappa_t": "z.3f",
        "rows_per_second": ",.0f",
    }
    return [
        [TITLES.get(name, name)]
        + [
            "-" if each.get(key) is None else format(each[key], spec)
            for key, spec in formats.items()
        ]
        for name, each in {"nsda": own, **summary["compare"], **summary["baselines"]}.items()
    ]


def remarks(summary: Mapping[str, Any]) -> list[str]:
    lines = [f"{words}: {summary[key]:,}" for key, words in _COUNTS.items() if summary[key]]
    if hidden := summary["hidden"]:
        lines.append(
            f"accuracy on the {counted(hidden['rows'], 'row')} with a hidden label: "
            f"{hidden['accuracy_before']:.2%} at first, "
            f"{hidden['accuracy_after']:.2%} after revision"
        )
    if (later := summary["after_labels"]) and later["scored"]:
        others = ", ".join(
            f"{TITLES.get(name, name)} {each['accuracy']:.2%}"
            for name, each in (later["compare"] | later["baselines"]).items()
            if each["accuracy"] is not None
        )
        lines.append(
            f"accuracy on the {counted(later['scored'], 'row')} after the labels stopped: "
            f"{later['accuracy']:.2%} ({others})"
        )
    if summary["rows"] and not summary["scored"]:
        lines.append(
            "nothing was scored: that takes a row with a label, after the first one learned"
        )
    elif summary["scored"] and len(summary["classes"]) == 1:
        lines.append("there is only one class; if the target is another column, give --target")
    return lines
