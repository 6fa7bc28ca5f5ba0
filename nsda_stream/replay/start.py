"""The engine that a replay starts from, and what it expects of the file."""

import datetime as dt
from dataclasses import replace

import msgspec

from nsda_stream import snapshot
from nsda_stream.classifier import learner_of, settings_tree
from nsda_stream.config import Config
from nsda_stream.engine.core import Engine
from nsda_stream.files.options import InputError, Known, ReadOptions


def start_engine(config: Config, load: str | None, *, revisions: bool) -> Engine:
    model = config.new_model()
    if load is None:
        return Engine(model, revisions=revisions)
    functions = learner_of(model).dynamics.functions()
    engine = Engine.from_tree(snapshot.read(load), load, functions=functions, revisions=revisions)
    given, saved = settings_tree(model), settings_tree(engine.model)
    for name in config.arguments:
        if snapshot.encode({name: given[name]}) != snapshot.encode({name: saved[name]}):
            raise InputError(
                f"--config sets {name} otherwise than the model in {load} has it; a loaded model "
                "keeps its own settings, so leave out one of the two options"
            )
    return engine


def with_config(options: ReadOptions, config: Config) -> ReadOptions:
    """The config's target, where no option names one. Its other columns need not be there."""
    if options.labels or options.target:
        return options
    return replace(options, target=config.records.get("label"))


def known_to(engine: Engine, config: Config) -> Known:
    learner, step = learner_of(engine.model), engine.model.step
    categories = engine.categories()
    encoded = {f"{name}={value}" for name, values in categories.items() for value in values}
    dated = None
    if learner.clock.origin is not None:
        dated = learner.clock.origin.dated
    elif isinstance(step, dt.timedelta) or step != 1:  # a number is in the times' own unit
        dated = isinstance(step, dt.timedelta)
    fields = msgspec.structs.asdict(engine.schema) if learner.labels else {}
    features = [str(name) for name in learner.features.names if name not in encoded]
    return Known(fields | dict(config.records), features, engine.labels, categories, dated)
