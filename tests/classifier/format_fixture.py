"""Writes the fixture of the current snapshot format. Run it once, when a version is introduced:

python -m tests.classifier.format_fixture
"""

import json
from pathlib import Path

import msgspec

from nsda_stream import NSDAClassifier, snapshot
from nsda_stream.engine.core import Engine
from nsda_stream.records.schema import Schema
from tests.engine.test_engine import feed, untidy_records

FOLDER = Path(__file__).parent


def main():
    stem = FOLDER / f"format_{snapshot.FORMAT_VERSION}"
    if stem.with_suffix(".nsda").exists():
        raise SystemExit(f"{stem.name} exists, and a released fixture is never rewritten")
    records = untidy_records(seed=4)
    records[280:280] = [{"id": "held", "x0": 1.0, "site": "b"}]
    records[310:310] = [{"id": "held", "label": "2"}]
    engine = Engine(NSDAClassifier(lag=20), Schema(categorical=("site",)), revisions=True)
    feed(engine, records[:290])
    snapshot.write(stem.with_suffix(".nsda"), engine.tree())
    then = {"records": records[290:], "messages": msgspec.to_builtins(feed(engine, records[290:]))}
    stem.with_suffix(".json").write_text(json.dumps(then) + "\n")


if __name__ == "__main__":
    main()
