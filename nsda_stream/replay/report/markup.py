"""Pieces of HTML. Every text that goes into one is escaped."""

import base64
import html
import io
from collections.abc import Iterable, Sequence

from matplotlib.figure import Figure

from nsda_stream.replay import wording


def escaped(value: object) -> str:
    """`value` as text that a page shows and does not act on."""
    return html.escape(wording.printable(str(value)))


def paragraph(text: str, css: str = "") -> str:
    return f'<p class="{css}">{escaped(text)}</p>' if css else f"<p>{escaped(text)}</p>"


def table(headings: Sequence[str], rows: Iterable[Sequence[object]], css: str = "") -> str:
    def line(cells: Sequence[object], tag: str) -> str:
        return "<tr>" + "".join(f"<{tag}>{escaped(cell)}</{tag}>" for cell in cells) + "</tr>"

    lines = "\n".join([line(headings, "th"), *(line(row, "td") for row in rows)])
    return f'<div class="wide"><table class="{css}">\n{lines}\n</table></div>'


def folded(title: str, content: str) -> str:
    """The markup `content`, hidden until its `title` is clicked."""
    return f"<details><summary>{escaped(title)}</summary>{content}</details>"


def image(figure: Figure, description: str) -> str:
    """`figure` as an SVG image within the page."""
    svg = io.BytesIO()
    figure.savefig(svg, format="svg", metadata={"Date": None, "Creator": None})
    source = "data:image/svg+xml;base64," + base64.b64encode(svg.getvalue()).decode()
    width = round(100 * figure.get_figwidth())
    return (
        f'<div class="wide"><img alt="{escaped(description)}" width="{width}" src="{source}"></div>'
    )
