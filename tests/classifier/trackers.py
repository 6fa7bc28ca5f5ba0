"""A kind of drift that only writes down what it is told."""

import copy
import math
from dataclasses import asdict, dataclass

import numpy as np

from nsda_stream.dynamics.protocol import OBSERVED, Dynamics, Tracker

REFUSED = 666.0
LAG = 20


class Diary(Tracker):
    observes, steps = True, 0

    def __init__(self):
        self.entries, self.classes, self.latest = [], 0, -math.inf

    def widened(self, features, labels):
        wider = copy.copy(self)
        wider.entries, wider.classes = list(self.entries), len(labels)
        return wider

    def learn(self, row, class_index, position, weight):
        if REFUSED in row:
            raise ValueError("not that value")
        self.entries.append([class_index, position, row.tobytes()])
        self.latest = max(self.latest, position)

    def observe(self, row, position):
        self.learn(row, OBSERVED, position, 1.0)

    def predict(self, row, position):
        return self.class_priors()

    @property
    def oldest(self):
        return self.latest - LAG

    def smooth(self, *, refit):
        raise NotImplementedError

    def class_priors(self):
        return np.full(self.classes, 1 / self.classes)

    def diagnostics(self):
        return {"entries": self.entries}

    def state(self):
        return {"entries": self.entries, "latest": self.latest}

    def restore(self, state):
        vars(self).update(state)


@dataclass(frozen=True)
class Written(Dynamics):
    kind = "written"

    def start(self, settings):
        return Diary()

    def describe(self):
        return asdict(self)

    @classmethod
    def from_description(cls, description, functions):
        return cls(**description)

    @classmethod
    def from_config(cls, table):
        return cls(**table)
