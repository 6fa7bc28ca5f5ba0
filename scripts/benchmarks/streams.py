"""The streams to measure on: a folder's, and those that River makes or ships."""

import itertools
from collections.abc import Iterable
from dataclasses import dataclass, field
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
    quoted: dict[str, float] = field(default_factory=dict)
    """Accuracies in percent that were measured elsewhere."""

    def rows(self) -> list[dict[Any, float]]:
        return self.table.to_dict("records")


def read_folder(folder: Path, rows: int | None) -> list[Stream]:
    files = {path.name.split(".")[0]: path for path in sorted(folder.glob("*.csv*"))}
    quoted = (
        pd.read_csv(files.pop("peers"), index_col=0).to_dict("index") if "peers" in files else {}
    )
    streams = []
    for name in [name for name in quoted if name in files] or files:
        table = pd.read_csv(files[name], nrows=rows)
        labels, times = table.pop("label").tolist(), None
        if "time" in table:
            column = table.pop("time")
            is_number = pd.api.types.is_numeric_dtype(column)
            times = (column if is_number else pd.to_datetime(column)).tolist()
        streams.append(Stream(name, table.astype(float), labels, times, quoted.get(name, {})))
    return streams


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
