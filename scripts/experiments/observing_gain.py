"""What observing the unlabelled rows does for `Linear()` and `Nonlinear()`.

    python scripts/experiments/observing_gain.py [--shared FOLDER] [--rows N]

The first 150 rows have labels, and after them one in ten. Each row is predicted first, with its
number as the time. The others are then either observed or passed over.
"""

import argparse
import logging
from pathlib import Path

from revision_gain import LABELLED_EVERY, streams

from nsda_stream import NSDAClassifier, dynamics

FIRST_LABELS = 150


def accuracy(drift, frame, *, observes):
    model, right = NSDAClassifier(drift), 0
    rows = frame.drop(columns="label").to_dict("records")
    for t, (x, label) in enumerate(zip(rows, frame["label"], strict=True)):
        right += model.predict_one(x, t=t) == label
        if t < FIRST_LABELS or t % LABELLED_EVERY == 0:
            model.learn_one(x, label, t=t)
        elif observes:
            model.observe_one(x, t=t)
    return right / len(frame)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--shared", type=Path)
    parser.add_argument("--rows", type=int, default=4000)
    options = parser.parse_args()
    logging.getLogger("nsda_stream").setLevel(logging.ERROR)
    print("| Stream | `Linear()` | observing | `Nonlinear()` | observing |\n|---|---|---|---|---|")
    for name, frame in streams(options.shared, options.rows):
        scores = [
            f"{accuracy(drift, frame, observes=observes):.1%}"
            for drift in (dynamics.Linear(), dynamics.Nonlinear())
            for observes in (False, True)
        ]
        print(f"| {name} | {' | '.join(scores)} |", flush=True)


if __name__ == "__main__":
    main()
