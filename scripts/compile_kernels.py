"""Compile and cache the kernels now, so that the first real run does not have to."""

import numpy as np
import pandas as pd

from nsda_stream import NSDAClassifier, dynamics


def main() -> None:
    table = pd.DataFrame(np.random.default_rng(0).normal(size=(30, 2)))
    labels = [0, 1] * 15
    for kind in (dynamics.Adaptive(), dynamics.Linear(), dynamics.Nonlinear(particles=50)):
        model = NSDAClassifier(kind)
        model.learn_many(table, labels)
        model.predict_many(table, t=20)
        model.smooth()


if __name__ == "__main__":
    main()
