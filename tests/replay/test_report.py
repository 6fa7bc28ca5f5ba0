import base64
import pickle
from html.parser import HTMLParser
from xml.etree import ElementTree

import numpy as np
import pytest

from nsda_stream import NSDAClassifier
from nsda_stream.engine.core import Engine
from nsda_stream.replay.reading.recording import open_recording
from nsda_stream.replay.report import history as history_module
from nsda_stream.replay.report.drift import measure_drift
from nsda_stream.replay.report.history import History
from nsda_stream.replay.run import Replay, Trial
from tests.replay.helpers import as_json_lines, as_text, summary, table, write


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.text, self.pictures = set(), "", []
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        for name, value in attributes:
            assert not name.startswith("on") and name != "href"
            if name == "src":
                data = value.removeprefix("data:image/svg+xml;base64,")
                self.pictures.append(ElementTree.fromstring(base64.b64decode(data, validate=True)))

    def handle_data(self, text):
        self.text += text

    def drawn_text(self):
        return {node.text for picture in self.pictures for node in picture.findall(".//{*}text")}


def moving(rows, second_goes):
    """Two classes, whose feature `moves` travels ten units."""
    random = np.random.default_rng(0)
    return [
        {
            "still": random.normal(4 * (n % 2)),
            "moves": random.normal(10 * n / rows * (second_goes if n % 2 else 1)),
            "label": "ab"[n % 2],
        }
        for n in range(rows)
    ]


def watched(path):
    with open_recording(path) as recording:
        replay = Replay(recording, Engine(NSDAClassifier()), Trial())
        replay.observer = history = History(replay)
        replay.run()
    history.finish()
    return history


def test_the_page_is_whole_and_names_stay_text(tmp_path):
    names = {"empty": "<script>x</script>", "occupied": "_$\\a{$ 占"}
    rows = [
        {"time": r["time"], '"><b>\x01': r["temp"], "label": names[r["label"]]} for r in table(150)
    ]
    path = write(tmp_path, as_json_lines(rows), "<i>.jsonl")
    got = summary(path, "--report", tmp_path / "r.html", "--compare", "lda")
    page = Page(tmp_path / "r.html")
    assert len(page.pictures) == 6 and not page.tags & {"script", "b", "i", "link"}
    assert {*names.values(), '"><b>\\x01'} <= page.drawn_text()
    assert names["empty"] in page.text and f"{got['accuracy']:.2%}" in page.text
    assert got["log_loss"] == summary(path)["log_loss"]  # watching changes no answer


def test_many_classes(tmp_path):
    rows = [
        {"x": n % 60 + n / 999, "gap": None, "flat": 1, "label": f"c{n % 60}"} for n in range(240)
    ]
    summary(write(tmp_path, as_text(rows)), "--report", tmp_path / "r.html")
    page = Page(tmp_path / "r.html")
    assert "48 commonest classes" in page.text and "c59" in page.text
    assert len({text for text in page.drawn_text() if text[0] == "c" and text[1:].isdigit()}) == 48


@pytest.mark.parametrize(
    ("rows", "options", "expected"),
    [
        (table(1), [], "nothing was scored"),
        (table(9), ["--label-fraction", 0], "nothing was scored"),
        ([r | {"label": "a", "temp": 1, "co2": 1} for r in table(9)], [], "only one class"),
        ([r | {"co2": r["co2"] * 1e200} for r in table(30)], ["--delay", "1d"], "1 day"),
    ],
)
def test_odd_streams_have_a_page(tmp_path, rows, options, expected):
    summary(write(tmp_path, as_text(rows)), "--report", tmp_path / "r.html", *options)
    assert expected in Page(tmp_path / "r.html").text


def test_the_path_is_where_the_class_was_and_the_drift_is_ranked(tmp_path):
    together = measure_drift(watched(write(tmp_path, as_text(moving(2000, +1)))))
    feature = together.ranking[0]
    assert together.features[feature] == "moves" and together.togetherness > 0.8
    error = together.mean[:, 0, feature] - 10 * together.rows / 2000
    assert np.abs(error).mean() < 0.3
    assert (np.abs(error) < 2 * together.deviation[:, 0, feature]).mean() > 0.8
    apart = measure_drift(watched(write(tmp_path, as_text(moving(2000, -1)))))
    assert apart.togetherness < -0.8 and apart.separation[-5] > 1.3 * apart.separation[20]


def test_the_history_adds_up_and_does_not_grow(tmp_path, monkeypatch):
    monkeypatch.setattr(history_module, "_SAMPLES", 10)
    sizes = []
    for rows in (3000, 24_000):
        history = watched(write(tmp_path, as_text(moving(rows, 0))))
        confusion = history.replay.scores["nsda"].confusion
        totals = [rows - 1, confusion.trace()]
        assert history.tallies["nsda"].sum(axis=1).tolist() == totals
        assert history.calibration[:2].sum(axis=1).tolist() == totals
        kept = {name: x for name, x in vars(history).items() if name not in ("replay", "_learner")}
        sizes.append(len(pickle.dumps(kept)))
    assert sizes[1] < 1.1 * sizes[0]
