"""What the interface costs around the model: its lock, and observing beside learning.

    python scripts/benchmarks/interface_speed.py

Times are CPU time, the least of several passes in which the rivals take turns.
"""

import ast
import inspect
import math
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from measure import print_table
from nsda_stream import NSDAClassifier, classifier, dynamics
from nsda_stream.dynamics.protocol import Tracker

ROWS, PASSES = 2000, 40


class _DropLocks(ast.NodeTransformer):
    def visit_Try(self, node: ast.Try) -> Any:
        return node.body[1:] if ast.unparse(node.body[0]) == "self._lock.acquire()" else node


def without_locks() -> Any:
    """The classifier's own source, with the lock taken out of the methods for one row."""
    names: dict[str, Any] = {}
    exec(ast.unparse(_DropLocks().visit(ast.parse(inspect.getsource(classifier)))), names)
    return names["NSDAClassifier"]


class _Idle(Tracker):
    """Does nothing, so that only the interface is timed."""

    observes, oldest, steps = True, -math.inf, 0
    predict = smooth = class_priors = diagnostics = state = restore = None

    def widened(self, features: Any, labels: Any) -> Any:
        return self

    def learn(self, row: Any, class_index: int, position: float, weight: float) -> None:
        pass

    def observe(self, row: Any, position: float) -> None:
        pass


class _Idling(dynamics.Adaptive):
    def start(self, settings: Any) -> Tracker:
        return _Idle()


def stream(features: int) -> list[tuple[dict[int, float], int]]:
    noise = np.random.default_rng(0).normal(size=(ROWS, features))
    return [(dict(enumerate((row + n % 2).tolist())), n % 2) for n, row in enumerate(noise)]


def microseconds(*passes: Callable[[], None]) -> list[float]:
    least = [math.inf] * len(passes)
    for _ in range(PASSES):
        for index, run in enumerate(passes):
            started = time.process_time()
            run()
            least[index] = min(least[index], time.process_time() - started)
    return [1e6 * seconds / ROWS for seconds in least]


def compare(features: int) -> list[object]:
    rows, idle = stream(features), [NSDAClassifier(_Idling()) for _ in range(2)]
    idle[1].learn_one(*rows[0])

    def answer_and_learn(model: Any) -> Callable[[], None]:
        def run() -> None:
            for x, y in rows:
                model.predict_proba_one(x)
                model.learn_one(x, y)

        return run

    def learn() -> None:
        for x, y in rows:
            idle[0].learn_one(x, y)

    def observe() -> None:
        for x, _ in rows:
            idle[1].observe_one(x)

    row, unlocked = microseconds(*map(answer_and_learn, (NSDAClassifier(), without_locks()())))
    learning, observing = microseconds(learn, observe)
    times = [f"{each:.2f}" for each in (row, learning, observing)]
    return [features, times[0], f"{1 - unlocked / row:.1%}", *times[1:]]


if __name__ == "__main__":
    header = ["Features", "Answer and learn", "The lock's share", "Learn, idle", "Observe, idle"]
    print_table("Microseconds per row", header, map(compare, (2, 8, 30)))
