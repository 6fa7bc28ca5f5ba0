"""Runs `nsda` with a fault injected: python launcher.py FAULT ARGUMENTS...

kill:STEP    SIGKILL just after that step of the commit order, in a commit that has answers and
             a snapshot, when several commits have passed since the snapshot before
freeze:STEP  SIGSTOP at the same place
slow-restore relearning crawls until a second assignment has interrupted it
"""

import itertools
import os
import signal
import sys
import time

from nsda_stream.cli import main
from nsda_stream.kafka import state
from nsda_stream.kafka.partition import Partition
from nsda_stream.kafka.writer import Writer

SNAPSHOT_EVERY_COMMITS = 4


def signal_after(step, number):
    commits, armed = itertools.count(1), []
    answer, original = Partition.answer, getattr(Writer, step)

    def answer_with_regular_snapshots(self, records, position, last=False):
        if records:
            count = next(commits)
            last = count % SNAPSHOT_EVERY_COMMITS == 0
            armed[:] = [True] * (count == 2 * SNAPSHOT_EVERY_COMMITS)
        return answer(self, records, position, last=last)

    def step_then_signal(*arguments):
        original(*arguments)
        if armed:
            armed.clear()
            os.kill(os.getpid(), number)

    Partition.answer = answer_with_regular_snapshots
    setattr(Writer, step, step_then_signal)
    state.CHUNK_BYTES = 500


def slow_restore():
    restores, restore, relearn = {}, Partition.restore, Partition.relearn

    def counted_restore(self, *arguments):
        restores[self.place] = restores.get(self.place, 0) + 1
        return restore(self, *arguments)

    def slow_relearn(self, records, position):
        if restores[self.place] == 1 and records:
            print(f"slowly relearning partition {self.place.partition}", flush=True)
            time.sleep(0.1 * len(records))
        return relearn(self, records, position)

    Partition.restore, Partition.relearn = counted_restore, slow_relearn


if __name__ == "__main__":
    fault, _, step = sys.argv.pop(1).partition(":")
    if fault == "slow-restore":
        slow_restore()
    else:
        signal_after(step, {"kill": signal.SIGKILL, "freeze": signal.SIGSTOP}[fault])
    main()
