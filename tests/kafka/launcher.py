"""Runs `nsda` with a fault injected: python launcher.py FAULT ARGUMENTS...

kill:STEP    SIGKILL just after that step of the commit order, in a commit that has answers and
             a snapshot, when several commits have passed since the snapshot before
freeze:STEP  SIGSTOP at the same place
lose-request one commit waits for ever, as when the client drops a request
lose-join    the first session never hears that it has joined
slow-restore relearning crawls until a second assignment has interrupted it
"""

import itertools
import os
import signal
import sys
import threading
import time

from nsda_stream.cli import main
from nsda_stream.kafka import state
from nsda_stream.kafka.partition import Partition
from nsda_stream.kafka.session import _Membership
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


def lose_request():
    calls, original = itertools.count(), Writer._send_offset

    def hang_once(*arguments):
        if next(calls) == 3:
            threading.Event().wait()
        original(*arguments)

    Writer._send_offset = hang_once


def lose_join():
    first, original = [], _Membership.on_partitions_assigned

    def deaf_at_first(self, assigned):
        original(self, assigned)
        first[:] = first or [self]
        self.joining = self is first[0]

    _Membership.on_partitions_assigned = deaf_at_first


if __name__ == "__main__":
    fault, _, step = sys.argv.pop(1).partition(":")
    others = {"slow-restore": slow_restore, "lose-request": lose_request, "lose-join": lose_join}
    if fault in others:
        others[fault]()
    else:
        signal_after(step, {"kill": signal.SIGKILL, "freeze": signal.SIGSTOP}[fault])
    main()
