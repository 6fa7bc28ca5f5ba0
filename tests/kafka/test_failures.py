"""None missing and none twice, whatever happens to the service or the broker."""

import signal

import pytest

from nsda_stream.kafka.state import MANIFEST_KEY
from tests.kafka.streams import essence, replayed, sensor_stream

COMMIT_ORDER = [
    "_begin",
    "_send_answers",
    "_send_chunks",
    "_send_manifest",
    "_send_tombstones",
    "_send_offset",
    "_end",
]
BATCH = 20
STREAM = sensor_stream(300)


@pytest.fixture(scope="module")
def expected():
    return essence(replayed(STREAM))


def assert_only_one_snapshot_is_left(pipeline):
    manifest, _ = pipeline.snapshot()
    assert pipeline.live_state_keys() == {MANIFEST_KEY, *manifest.chunk_keys()}


@pytest.mark.parametrize("step", COMMIT_ORDER)
def test_sigkill_after_each_step_of_the_commit_order(pipeline, expected, step):
    pipeline.send(STREAM)
    pipeline.serve("--batch-size", BATCH, fault=f"kill:{step}").killed()
    assert 0 < len(pipeline.answers()) < len(expected)
    successor = pipeline.serve()
    assert essence(pipeline.finish(successor, len(expected))) == expected
    assert ("relearning" in successor.output) == (step != "_end")
    assert_only_one_snapshot_is_left(pipeline)


@pytest.mark.parametrize("step", COMMIT_ORDER[1:-1])
def test_at_least_once_repeats_one_batch_at_most_and_repeats_it_exactly(pipeline, expected, step):
    pipeline.send(STREAM)
    pipeline.serve("--at-least-once", "--batch-size", BATCH, fault=f"kill:{step}").killed()
    successor = pipeline.serve_here(at_least_once=True)
    successor.wait_for_offset(len(STREAM))
    answers = pipeline.finish(successor, len(expected))
    repeated = len(answers) - len(expected)
    assert 0 < repeated <= BATCH if step in ("_send_answers", "_send_chunks") else repeated == 0
    distinct = {(each["offset"], str(each)): each for each in answers}
    assert essence(distinct.values()) == expected
    assert_only_one_snapshot_is_left(pipeline)


@pytest.mark.parametrize("step", ["_begin", "_send_answers", "_send_offset"])
def test_an_owner_that_wakes_after_its_successor_adds_nothing(pipeline, expected, step):
    pipeline.send(STREAM[:250])
    sleeper = pipeline.serve("--batch-size", BATCH, fault=f"freeze:{step}")
    sleeper.wait_until_frozen()
    successor = pipeline.serve_here()
    successor.wait_for_offset(250)
    sleeper.popen.send_signal(signal.SIGCONT)
    assert "another instance has taken the id 'one'" in sleeper.failure()
    pipeline.send(STREAM[250:])
    assert essence(pipeline.finish(successor, len(expected))) == expected


def answers_after_a_restart(broker, pipeline, service):
    """Restarted in a transaction, noida-db may withhold committed records until its next start."""
    pipeline.wait_for_commit(len(STREAM), service)
    service.stop()
    broker.stop()
    broker.start()
    return pipeline.answers()


def test_a_broker_restart_in_mid_stream(own_broker, expected):
    broker, pipeline = own_broker
    pipeline.send(STREAM[:300])
    service = pipeline.serve("--batch-size", 2, instance=None)
    pipeline.answers(10, service)
    broker.stop()
    broker.start()
    pipeline.send(STREAM[300:])
    assert essence(answers_after_a_restart(broker, pipeline, service)) == expected


@pytest.mark.parametrize("step", ["_send_answers", "_send_offset"])
def test_a_broker_restart_inside_a_transaction(own_broker, expected, step):
    broker, pipeline = own_broker
    pipeline.send(STREAM)
    service = pipeline.serve("--batch-size", BATCH, fault=f"freeze:{step}", instance=None)
    service.wait_until_frozen()
    broker.stop()
    broker.start()
    service.popen.send_signal(signal.SIGCONT)
    assert essence(answers_after_a_restart(broker, pipeline, service)) == expected


@pytest.mark.parametrize(
    ("fault", "words"), [("lose-request", "a commit has stalled"), ("lose-join", "has not settled")]
)
def test_a_stall_in_the_client_is_got_over(pipeline, expected, fault, words):
    pipeline.send(STREAM)
    service = pipeline.serve(
        "--batch-size", BATCH, config="[kafka]\nbroker_timeout = 6", fault=fault
    )
    assert essence(pipeline.finish(service, len(expected))) == expected
    assert words in service.output


def test_a_broker_that_goes_away_while_idle_ends_the_service(own_broker):
    broker, pipeline = own_broker
    service = pipeline.serve(config="[kafka]\nbroker_timeout = 5")
    service.wait_for_output("running from offset 0")
    broker.stop()
    assert f"no answer from the broker at {broker.bootstrap}" in service.failure()


def test_a_broker_that_goes_away_during_a_commit_ends_the_service(own_broker):
    broker, pipeline = own_broker
    pipeline.send(STREAM)
    config = "[kafka]\nbroker_timeout = 5"
    service = pipeline.serve("--batch-size", BATCH, config=config, fault="freeze:_send_offset")
    service.wait_until_frozen()
    broker.stop()
    service.popen.send_signal(signal.SIGCONT)
    assert f"no answer from the broker at {broker.bootstrap}" in service.failure()


def send_part(pipeline, streams, part):
    for number, stream in enumerate(streams):
        pipeline.send(stream[part], number)


def assert_each_partition_equals_its_replay(answers, streams):
    for number, stream in enumerate(streams):
        own = [each for each in answers if each["partition"] == number]
        assert essence(own) == essence(replayed(stream))


def test_every_partition_goes_on_as_a_second_instance_joins_and_leaves(pipeline):
    """Also kafka-python 3131, where partitions stalled after a rebalance."""
    pipeline.widen_input(4)
    streams = [sensor_stream(400, seed, late_labels=False) for seed in range(4)]
    first = pipeline.serve("--batch-size", 5, instance=None)
    send_part(pipeline, streams, slice(0, 100))
    pipeline.answers(400, first)
    second = pipeline.serve("--batch-size", 5, instance=None)
    second.wait_for_output("joining the group")
    send_part(pipeline, streams, slice(100, 200))
    second.wait_for_output("running from", times=2)
    send_part(pipeline, streams, slice(200, 300))
    pipeline.answers(1200, second)
    send_part(pipeline, streams, slice(300, 350))
    second.stop()
    send_part(pipeline, streams, slice(350, 400))
    assert_each_partition_equals_its_replay(pipeline.finish(first, 1600), streams)


def test_a_rebalance_interrupts_a_restore_which_then_finishes(pipeline):
    """quix-streams 1146."""
    pipeline.widen_input(2)
    streams = [sensor_stream(2000, seed, late_labels=False) for seed in range(2)]
    send_part(pipeline, streams, slice(0, 1900))
    crashed = pipeline.serve(config="[kafka]\nsnapshot_every = 3600")
    pipeline.answers(3800, crashed)
    crashed.kill()
    slow = pipeline.serve("--batch-size", 10, fault="slow-restore")
    slow.wait_for_output("relearning from offset 0 to 1900", times=2)
    slow.wait_for_output("slowly relearning")
    joiner = pipeline.serve_here(instance_id="two")
    send_part(pipeline, streams, slice(1900, 2000))
    pipeline.answers(4000, slow)
    joiner.stop()
    assert_each_partition_equals_its_replay(pipeline.finish(slow, 4000), streams)
    assert slow.output.count("assigned the partitions") == 2
