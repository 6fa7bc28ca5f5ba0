"""Run the default model and River's on a folder of streams, and print docs/benchmarks.md's tables.

    python scripts/benchmarks/default_model.py ../shared/streams [--only speed,ablation]

A stream is NAME.csv or NAME.csv.gz, with a `label` column and perhaps a `time` column. If the
folder has a peers.csv, its rows choose the streams and its figures are quoted beside ours.
"""

import argparse
import os
import platform
import sys
from importlib.metadata import version
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import ablation
import accuracy
import speed
from streams import read_folder

SECTIONS = {
    "accuracy": accuracy.at_once,
    "late": accuracy.late,
    "time": accuracy.with_timestamps,
    "river": accuracy.on_rivers_streams,
    "ablation": ablation.report,
    "speed": speed.against_the_trees,
    "growth": speed.growth,
}


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("folder", type=Path)
    parser.add_argument("--only", default=",".join(SECTIONS), help=f"of {', '.join(SECTIONS)}")
    parser.add_argument("--rows", type=int, help="cut every stream here, for a quick look")
    arguments = parser.parse_args()
    chosen = arguments.only.split(",")
    if unknown := set(chosen) - set(SECTIONS):
        parser.error(f"no section is called {unknown.pop()!r}")
    streams = read_folder(arguments.folder, arguments.rows)
    if not streams:
        sys.exit(f"{arguments.folder} holds no .csv or .csv.gz stream")
    packages = ", ".join(f"{name} {version(name)}" for name in ("river", "numba", "numpy"))
    print(f"Python {platform.python_version()} on {platform.machine()}, {packages}")
    for name in chosen:
        SECTIONS[name](streams)


if __name__ == "__main__":
    main()
