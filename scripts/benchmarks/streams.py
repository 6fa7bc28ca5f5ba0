"""The streams to measure on: a folder's, and those that River makes or ships."""

import itertools
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import pandas as pd
from river import datasets
from river.datasets import synth


@dataclass
class Stream:
    name: str
    table: pd.DataFrame
    labels: list[Any]
    times: list[Any] | None = None
    label_times: list[Any] | None = None

    @cached_property
    def rows(self) -> list[dict[Any, Any]]:
        return self.table.to_dict("records")

    def part(self, start: int, stop: int | None = None) -> "Stream":
        """Those rows, without their times."""
        return Stream(self.name, self.table[start:stop], self.labels[start:stop])


def _times(column: pd.Series) -> list[Any]:
    return (column if pd.api.types.is_numeric_dtype(column) else pd.to_datetime(column)).tolist()


def read_stream(path: Path) -> Stream:
    table = pd.read_csv(path, low_memory=False)
    stream = Stream(path.name.split(".")[0], table, table.pop("label").tolist())
    if "time" in table:
        stream.times = _times(table.pop("time"))
    if (known := path.parent / "label_times" / path.name).exists():
        stream.label_times = _times(pd.read_csv(known)["label_time"])
    stream.table = table.astype(dict.fromkeys(table.select_dtypes("number"), float))
    return stream


class Collection:
    """The public streams under one folder, and what peers scored on them elsewhere."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self.prompt_peers = pd.read_csv(folder / "streams" / "peers.csv", index_col=0)
        self.peers = pd.read_csv(folder / "schedule-peers.csv")

    def _read(self, subfolder: str, names: Iterable[str]) -> list[Stream]:
        return [read_stream(self._folder / subfolder / f"{name}.csv.gz") for name in names]

    @cached_property
    def numeric(self) -> list[Stream]:
        return self._read("streams", self.prompt_peers.index)

    def under(self, schedule: str) -> list[Stream]:
        """The streams on which the peers were scored under that schedule."""
        subfolder = {"prompt": "tables", "real": "tables", "start": "unlabelled"}
        names = self.peers[self.peers.schedule == schedule].stream.unique()
        return self._read(subfolder.get(schedule, "streams"), names)


def _concepts(generators: Iterable[Any], rows: int = 4000) -> Iterable[Any]:
    return itertools.chain.from_iterable(generator.take(rows) for generator in generators)


def rivers_streams() -> list[Stream]:
    sources = {
        "Bananas (stationary)": datasets.Bananas(),
        "ImageSegments (stationary)": datasets.ImageSegments(),
        "Phishing (stationary)": datasets.Phishing(),
        "Shuttle (stationary)": datasets.Shuttle().take(12_000),
        "RandomTree (stationary)": synth.RandomTree(
            seed_tree=7, seed_sample=7, n_classes=3, n_num_features=6, n_cat_features=2
        ).take(12_000),
        "Waveform (stationary)": synth.Waveform(seed=7, has_noise=True).take(6000),
        "Agrawal": _concepts(
            synth.Agrawal(classification_function=k, seed=7 + k) for k in (2, 3, 8)
        ),
        "Hyperplane": synth.Hyperplane(
            seed=7, n_features=10, n_drift_features=5, mag_change=0.005
        ).take(12_000),
        "LEDDrift": synth.LEDDrift(
            seed=7, noise_percentage=0.1, irrelevant_features=True, n_drift_features=4
        ).take(6000),
        "Mixed": _concepts(
            synth.Mixed(classification_function=k % 2, seed=7 + k) for k in range(3)
        ),
        "RandomRBFDrift": synth.RandomRBFDrift(
            seed_model=7,
            seed_sample=7,
            n_classes=4,
            n_features=10,
            n_centroids=50,
            change_speed=0.001,
            n_drift_centroids=25,
        ).take(12_000),
        "SEA": _concepts(synth.SEA(variant=k, noise=0.1, seed=7 + k) for k in (1, 2, 3)),
        "Sine": _concepts(
            synth.Sine(classification_function=k, seed=7 + k, has_noise=True) for k in (0, 3, 1)
        ),
        "STAGGER": _concepts(
            synth.STAGGER(classification_function=k, seed=7 + k) for k in range(3)
        ),
    }
    streams = []
    for name, source in sources.items():
        rows, labels = zip(*source, strict=True)
        streams.append(Stream(name, pd.DataFrame(rows).astype(float), list(labels)))
    return streams
