import os

import pytest

from nsda_stream.kafka.local_broker import LocalBroker
from tests.kafka.harness import Pipeline
from tests.kafka.streams import replayed, sensor_stream

CLUSTER = os.environ.get("NSDA_TEST_BOOTSTRAP")


@pytest.fixture(scope="session")
def warm_kernels():
    """Compile once, so that each service process only loads the cache."""
    replayed(sensor_stream(100), "--revisions")
    replayed(sensor_stream(100))


@pytest.fixture(scope="session")
def bootstrap(tmp_path_factory):
    if CLUSTER:
        yield CLUSTER
    else:
        with LocalBroker(tmp_path_factory.mktemp("broker")) as broker:
            yield broker.bootstrap


@pytest.fixture
def pipeline(bootstrap, tmp_path, warm_kernels):
    pipeline = Pipeline(bootstrap, tmp_path)
    pipeline.create(pipeline.input)
    yield pipeline
    pipeline.close()
    with pipeline.clients.admin() as admin:
        own = [topic for topic in admin.list_topics() if topic.startswith(pipeline.group)]
        admin.delete_topics(own, raise_errors=False)


@pytest.fixture
def own_broker(tmp_path, warm_kernels):
    """For tests that stop the broker: always a local one, and a pipeline on it."""
    with LocalBroker(tmp_path) as broker:
        pipeline = Pipeline(broker.bootstrap, tmp_path)
        pipeline.create(pipeline.input)
        yield broker, pipeline
        pipeline.close()
