"""Run the default model and River's on the public streams, and print docs/benchmarks.md's tables.

    python scripts/benchmarks/default_model.py ../shared [--only speed,ablation]

docs/benchmarks.md says what the folder holds.
"""

import argparse
import os
import platform
import sys
from importlib.metadata import version
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
sys.path.append(str(Path(__file__).parents[2]))  # for the simulated streams among the tests

import ablation
import accuracy
import few_labels
import speed
from measure import warm_up
from streams import Collection

SECTIONS = {
    "prompt": accuracy.at_once,
    "river": accuracy.on_rivers_streams,
    "late": accuracy.delayed,
    "schedules": few_labels.against_peers,
    "offsets": few_labels.from_other_rows,
    "simulated": few_labels.simulated,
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
    arguments = parser.parse_args()
    chosen = arguments.only.split(",")
    if unknown := set(chosen) - set(SECTIONS):
        parser.error(f"no section is called {unknown.pop()!r}")
    packages = ", ".join(f"{name} {version(name)}" for name in ("river", "numba", "numpy"))
    print(f"Python {platform.python_version()} on {platform.machine()}, {packages}")
    collection = Collection(arguments.folder)
    warm_up()
    for name in chosen:
        SECTIONS[name](collection)


if __name__ == "__main__":
    main()
