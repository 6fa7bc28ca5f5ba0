"""Seeded random faults on three Apache Kafka brokers and two instances of the service.

    python scripts/kafka_faults.py [--seed N] [--faults N] [--per-key] [--instance-ids]

librdkafka sends records and reads the output all the while. The run passes if no instance exits,
and if the reader gets exactly what `nsda replay` makes of each device's records. The seed fixes
the records and the faults, though not the moment in a commit at which each strikes.
"""

import argparse
import contextlib
import itertools
import json
import random
import shutil
import signal
import sys
import tempfile
import time
from collections import Counter, defaultdict
from collections.abc import Iterator
from pathlib import Path

from tests.kafka.cluster import QUICK_COMPACTION, Cluster
from tests.kafka.harness import Pipeline, Process, wait_for
from tests.kafka.live_writer import Item, LiveWriter
from tests.kafka.streams import essence, replayed, sensor_stream

RATE = 100  # records per second
PARTITIONS = 6
KEYS_PER_PARTITION = 3
LONGEST_FAULT = 120  # seconds, which only sizes the devices' streams
BROKER_FREEZE = 20


def stop_gently(instance: Process) -> None:
    """One that is still loading has no handler for SIGTERM, and would not exit with 0."""
    instance.wait_for_output("joining the group")
    instance.stop()


class Run:
    """The cluster, the instances and the traffic. Each fault ends with all of them running."""

    def __init__(self, cluster: Cluster, pipeline: Pipeline, options: argparse.Namespace) -> None:
        self.cluster, self.pipeline, self.options = cluster, pipeline, options
        self.random, self.partitions = random.Random(options.seed), PARTITIONS
        pipeline.create(pipeline.input, PARTITIONS, replicas=3)
        compaction = QUICK_COMPACTION | {"segment_ms": "5000", "delete_retention_ms": "10000"}
        pipeline.create(pipeline.state, PARTITIONS, replicas=3, **compaction)
        self.instances = [self.start_instance(number) for number in range(2)]
        self.reader = pipeline.live_reader()
        self.writer = LiveWriter(cluster.bootstrap, pipeline.input, self.items(), RATE)

    def items(self) -> Iterator[Item]:
        """The devices take turns. A device's number is its key, and decides its partition."""
        keys = KEYS_PER_PARTITION if self.options.per_key else 1
        size = RATE * LONGEST_FAULT * (self.options.faults + 1) // (PARTITIONS * keys)
        streams: dict[int, Iterator[dict]] = {}
        while True:
            for device in range(self.partitions * keys):
                if device not in streams:
                    streams[device] = iter(sensor_stream(size, 1000 * self.options.seed + device))
                yield Item(device // keys, next(streams[device]), b"%d" % device)

    def start_instance(self, number: int) -> Process:
        return self.pipeline.serve(
            *["--per-key"] * self.options.per_key,
            config="[kafka]\nsnapshot_every = 3",
            instance=f"instance-{number}" if self.options.instance_ids else None,
        )

    def check_instances(self) -> None:
        for instance in self.instances:
            instance.check_alive()

    def catch_up(self) -> None:
        """Wait for the answer to each record with features that has been sent by now."""
        due = Counter(item.key for item in self.writer.sent.copy() if "x1" in item.record)
        wait_for(
            lambda: self.check_instances() or not due - self.reader.by_key.copy(), "the answers"
        )

    def kill_broker(self) -> None:
        broker = self.random.choice(self.cluster.brokers)
        broker.kill()
        time.sleep(self.random.uniform(0, 20))
        self.cluster.start()

    def freeze_broker(self) -> None:
        broker = self.random.choice(self.cluster.brokers)
        broker.freeze()
        time.sleep(BROKER_FREEZE)
        broker.thaw()

    def restart_brokers_in_turn(self) -> None:
        self.cluster.restart_in_turn()

    def kill_instance(self) -> None:
        number = self.random.randrange(2)
        self.instances[number].kill()
        self.instances[number] = self.start_instance(number)

    def stop_instance(self) -> None:
        number = self.random.randrange(2)
        stop_gently(self.instances[number])
        time.sleep(self.random.uniform(0, 10))
        self.instances[number] = self.start_instance(number)

    def freeze_instance_briefly(self) -> None:
        self._freeze_instance(15)

    def freeze_instance_past_its_session(self) -> None:
        self._freeze_instance(40)

    def _freeze_instance(self, seconds: float) -> None:
        process = self.random.choice(self.instances).popen
        process.send_signal(signal.SIGSTOP)
        time.sleep(seconds)
        process.send_signal(signal.SIGCONT)

    def add_partition(self) -> None:
        self.pipeline.widen_input(self.partitions + 1)
        self.writer.wait_for_partitions(self.partitions + 1)
        self.partitions += 1

    def kill_broker_and_instance(self) -> None:
        self.random.choice(self.cluster.brokers).kill()
        self.kill_instance()
        time.sleep(self.random.uniform(0, 20))
        self.cluster.start()

    def finish(self) -> None:
        """Stop the traffic and then the instances, and give a repeated answer time to arrive."""
        self.writer.stop()
        self.catch_up()
        for instance in self.instances:
            stop_gently(instance)
        time.sleep(3)

    def devices_that_differ(self) -> list[str]:
        """A device's answers move to another partition of the output when the input is widened."""
        sent, answers, offsets = defaultdict(list), defaultdict(list), defaultdict(list)
        for item in self.writer.sent:
            sent[item.key].append(item.record)
        for message in self.reader.messages:
            answers[message.key()].append(answer := json.loads(message.value()))
            offsets[message.key(), message.partition()].append(answer["offset"])
        differences = [
            f"device {key.decode()}: out of order in partition {partition} of the output"
            for (key, partition), each in offsets.items()
            if each != sorted(each)
        ]
        for key in sorted({*sent, *answers}):
            answers[key].sort(key=lambda answer: answer["offset"])
            pairs = itertools.zip_longest(essence(answers[key]), essence(replayed(sent[key])))
            differences += [
                f"device {key.decode()}, answer {number}: got {got}, and a replay gives {wanted}"
                for number, (got, wanted) in enumerate(pairs)
                if got != wanted
            ][:1]
        return differences


FAULTS = {
    fault.__name__: fault
    for fault in (
        Run.kill_broker,
        Run.freeze_broker,
        Run.restart_brokers_in_turn,
        Run.kill_instance,
        Run.stop_instance,
        Run.freeze_instance_briefly,
        Run.freeze_instance_past_its_session,
        Run.add_partition,
        Run.kill_broker_and_instance,
    )
}


def schedule(options: argparse.Namespace) -> Iterator[str]:
    """Every kind comes once before any comes twice."""
    order = random.Random(options.seed)
    while True:
        yield from order.sample(options.only, len(options.only))


def strike(run: Run) -> None:
    run.catch_up()
    for name in itertools.islice(schedule(run.options), run.options.faults):
        time.sleep(run.random.uniform(3, 6))
        run.catch_up()
        print(f"{time.strftime('%H:%M:%S')} {name}", end="", flush=True)
        began = time.monotonic()
        FAULTS[name](run)
        lasted = time.monotonic() - began
        run.catch_up()
        print(f": for {lasted:.0f} s, caught up {time.monotonic() - began - lasted:.0f} s later")
        run.cluster.wait_until_in_sync()
    run.finish()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--faults", type=int, default=2 * len(FAULTS), help="how many")
    parser.add_argument("--only", nargs="+", choices=FAULTS, default=list(FAULTS))
    parser.add_argument("--per-key", action="store_true")
    parser.add_argument("--instance-ids", action="store_true", help="static membership")
    options = parser.parse_args()
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    folder = Path(tempfile.mkdtemp(prefix="nsda-faults-"))
    print(f"The logs are in {folder}, and are kept if the run fails.", flush=True)
    with (
        Cluster(folder, 3) as cluster,
        contextlib.closing(Pipeline(cluster.bootstrap, folder)) as pipeline,
    ):
        run = Run(cluster, pipeline, options)
        strike(run)
    if differences := run.devices_that_differ():
        sys.exit("\n".join(["FAILED", *differences]))
    print(f"All {len(run.reader.messages):,} answers equal a replay's, and no instance exited.")
    shutil.rmtree(folder)


if __name__ == "__main__":
    main()
