"""Throughput, latency and memory of the Kafka service on elec2.

    python scripts/benchmarks/kafka_speed.py ../shared/streams/elec2.csv.gz

It starts a local broker, unless --bootstrap names one. The topics that it makes are left behind.
"""

import argparse
import csv
import datetime as dt
import gc
import gzip
import itertools
import json
import subprocess
import sys
import tempfile
import time
import urllib.request
import uuid
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import msgspec
import numpy as np
from kafka import TopicPartition
from prometheus_client.parser import text_string_to_metric_families

from nsda_stream.cli.serve import GC_THRESHOLD
from nsda_stream.kafka import Settings
from nsda_stream.kafka.clients import Clients
from nsda_stream.kafka.local_broker import LocalBroker, free_port
from nsda_stream.kafka.service import load_kernels
from nsda_stream.kafka.state import CHUNK_BYTES
from nsda_stream.kafka.state_reader import fetch_snapshot
from nsda_stream.kafka.topics import ensure_topic

NSDA = [sys.executable, "-m", "nsda_stream"]
MB = 1e6
STEP = 10_000
RESIDENT, CPU = "process_resident_memory_bytes", "process_cpu_seconds_total"


def read_values(path: Path) -> list[bytes]:
    with gzip.open(path, "rt") as file:
        return [
            msgspec.json.encode({name: json.loads(text) for name, text in row.items()})
            for row in csv.DictReader(file)
        ]


def new_topic(clients: Clients) -> str:
    topic = f"nsda-bench-{uuid.uuid4().hex[:8]}"
    with clients.admin() as admin:
        ensure_topic(admin, topic, 1)
    return topic


def fill(clients: Clients, topic: str, values: list[bytes], count: int, keys: int = 0) -> None:
    with clients.producer() as producer:
        for number, value in zip(range(count), itertools.cycle(values), strict=False):
            key = b"device-%d" % (number % keys) if keys else None
            producer.send(topic, value, key, partition=0)
            if number % STEP == 0:
                producer.flush()


def wait_for(condition: Callable[[], Any], pause: float = 0.005) -> None:
    deadline = time.monotonic() + 900
    while not condition():
        if time.monotonic() > deadline:
            raise TimeoutError("the service made no progress")
        time.sleep(pause)


def clocks() -> np.ndarray:
    return np.array([time.perf_counter(), time.process_time()])


def bare_loop(clients: Clients, topic: str, count: int, codec: Any) -> np.ndarray:
    """The service's client settings, with no model, no checks, no transaction and no commit."""
    decode, encode = codec
    output, place = new_topic(clients), TopicPartition(topic, 0)
    with (
        clients.consumer(max_poll_records=Settings.batch_size) as consumer,
        clients.producer() as producer,
    ):
        producer.partitions_for(output)
        consumer.assign([place])
        consumer.seek(place, 0)
        began = clocks()
        while count:
            for record in consumer.poll(timeout_ms=200).get(place, ()):
                producer.send(output, encode(decode(record.value)), record.key, partition=0)
                count -= 1
        producer.flush()
        return clocks() - began


@contextmanager
def serving(clients: Clients, topic: str, *options: str) -> Iterator[Callable[..., list[float]]]:
    """Runs `nsda serve` in a new group, and gives a reader of its metrics."""
    port, group = free_port(), uuid.uuid4().hex[:8]
    names = ["--input", topic, "--output", f"{topic}-out", "--group", f"nsda-bench-{group}"]
    command = [*NSDA, "serve", "--bootstrap", clients.bootstrap, *names, *options]
    process = subprocess.Popen([*command, "--metrics-port", str(port)], stderr=subprocess.DEVNULL)
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))

    def metric(*wanted: str) -> list[float]:
        assert process.poll() is None, "the service has failed"
        try:
            text = opener.open(f"http://127.0.0.1:{port}/metrics").read().decode()
        except OSError:
            text = ""
        samples = [s for family in text_string_to_metric_families(text) for s in family.samples]
        return [sum(s.value for s in samples if s.name == name) for name in wanted]

    try:
        wait_for(lambda: metric("nsda_running")[0], pause=0.05)
        yield metric
    finally:
        process.terminate()
        process.wait()


def service_loop(clients: Clients, topic: str, count: int) -> np.ndarray:
    with serving(clients, topic) as metric:

        def reading() -> np.ndarray:
            values = metric("nsda_predictions_total", CPU)
            return np.array([values[0], time.perf_counter(), values[1]])

        first = reading()
        wait_for(lambda: metric("nsda_predictions_total")[0] == count, pause=0.1)
        records, *seconds = reading() - first
    return np.array(seconds) * count / records


def with_rare_collections(loop: Callable[[], np.ndarray]) -> np.ndarray:
    before = gc.get_threshold()
    gc.set_threshold(GC_THRESHOLD)
    try:
        return loop()
    finally:
        gc.set_threshold(*before)


def throughput(clients: Clients, values: list[bytes], rounds: int) -> None:
    topic, count = new_topic(clients), 4 * len(values)
    fill(clients, topic, values, count)
    standard = (json.loads, lambda value: json.dumps(value).encode())
    quick = (msgspec.json.decode, msgspec.json.encode)
    loops = {
        "service": lambda: service_loop(clients, topic, count),
        "bare loop, json": lambda: bare_loop(clients, topic, count, standard),
        "bare loop, msgspec": lambda: bare_loop(clients, topic, count, quick),
        "msgspec, rare GC": lambda: with_rare_collections(loops["bare loop, msgspec"]),
    }
    best = np.min([[loop() for loop in loops.values()] for _ in range(rounds)], axis=0)
    print(f"Throughput: {count:,} records, best of {rounds} interleaved rounds")
    for name, (wall, cpu) in zip(loops, best, strict=True):
        share = f"service: {wall / best[0, 0]:.0%} by the clock, {cpu / best[0, 1]:.0%} by CPU"
        rates = f"{count / wall:7,.0f} a second, {1e6 * cpu / count:5.1f} us of CPU each"
        print(f"  {name:19}{rates}; {share if name != 'service' else 'exactly once'}")


def latency(clients: Clients, path: Path, count: int) -> None:
    topic, delays = new_topic(clients), []
    feed = [*NSDA, "feed", str(path), "--bootstrap", clients.bootstrap, "--topic", topic]
    deadline = time.monotonic() + 900
    with serving(clients, topic), clients.consumer() as consumer:
        consumer.assign([place := TopicPartition(f"{topic}-out", 0)])
        consumer.seek(place, 0)
        quiet: Any = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        with subprocess.Popen([*feed, "--rate", "1000", "--limit", str(count)], **quiet) as feeder:
            while len(delays) < count:
                time.sleep(0.002)
                records, now = consumer.poll().get(place, ()), time.time()
                assert not feeder.poll() and time.monotonic() < deadline, "predictions are missing"
                for record in records:  # elec2 has no time, so the tag is the input's timestamp
                    sent = dt.datetime.fromisoformat(json.loads(record.value)["time"])
                    delays.append(1000 * (now - sent.timestamp()))
    median, high, worst = np.percentile(delays, [50, 99, 100])
    print(f"Latency from send to read_committed read: {count:,} records at 1,000 a second")
    print(f"  median {median:.0f} ms, 99th percentile {high:.0f} ms, worst {worst:.0f} ms")


def memory(clients: Clients, values: list[bytes], count: int) -> None:
    topic, sizes, source = new_topic(clients), [], itertools.cycle(values)
    with serving(clients, topic) as metric:
        # In steps, since the local broker ignores fetch limits and sends a backlog in one piece.
        for done in range(STEP, count + 1, STEP):
            fill(clients, topic, list(itertools.islice(source, STEP)), STEP)
            wait_for(lambda done=done: metric("nsda_records_total")[0] >= done, pause=0.05)
            if done % (count // 10) == 0:
                sizes.append(f"{metric(RESIDENT)[0] / MB:.0f}")
    print(f"Resident memory after each tenth of {count:,} records\n  {' '.join(sizes)} MB")


def keyed(clients: Clients, values: list[bytes], keys: int) -> None:
    topic, count = new_topic(clients), 100 * keys
    with serving(clients, topic, "--per-key", "--state-topic", f"{topic}-state") as metric:
        before, cpu = metric(RESIDENT, CPU)
        fill(clients, topic, values, count, keys)
        wait_for(lambda: metric("nsda_records_total")[0] >= count, pause=0.2)
        after, cpu_after = metric(RESIDENT, CPU)
    manifest, _ = fetch_snapshot(clients, f"{topic}-state", 0)
    print(f"{keys:,} keys in turn, {count:,} records")
    print(
        f"  {before / MB:.0f} MB resident before and {after / MB:.0f} MB after; a snapshot of "
        f"{manifest.chunks * CHUNK_BYTES / MB:.0f} MB; "
        f"{1e6 * (cpu_after - cpu) / count:.0f} us of CPU a record"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("elec2", type=Path)
    parser.add_argument("--bootstrap")
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--only", choices=["throughput", "latency", "memory", "keys"])
    arguments = parser.parse_args()
    values = read_values(arguments.elec2)
    with ExitStack() as stack:
        if (bootstrap := arguments.bootstrap) is None:
            folder = stack.enter_context(tempfile.TemporaryDirectory())
            bootstrap = stack.enter_context(LocalBroker(Path(folder))).bootstrap
        clients = Clients(bootstrap, {}, 60)
        load_kernels()
        parts = {
            "throughput": lambda: throughput(clients, values, arguments.rounds),
            "latency": lambda: latency(clients, arguments.elec2, 30_000),
            "memory": lambda: memory(clients, values, 1_000_000),
            "keys": lambda: keyed(clients, values, 1000),
        }
        for name, part in parts.items():
            if arguments.only in (None, name):
                part()


if __name__ == "__main__":
    main()
