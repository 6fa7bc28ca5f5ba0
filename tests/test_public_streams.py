"""Floors on the default model's accuracy, through the command that users run."""

import json
import subprocess
import sys

import pandas as pd
import pytest

FLOORS = {"elec2": 93.3, "weather": 80.2, "keystroke": 96.0, "insects": 80.5, "2cdt": 96.3}


def replay(path, *options):
    command = [sys.executable, "-m", "nsda_stream", "replay", str(path), "--json", *options]
    return (
        100
        * json.loads(subprocess.run(command, capture_output=True, check=True).stdout)["accuracy"]
    )


def test_every_stream_replays_at_or_near_its_best_peer(shared):
    best = pd.read_csv(shared / "streams" / "peers.csv", index_col=0)["best_peer"]
    ours = pd.Series({name: replay(shared / "streams" / f"{name}.csv.gz") for name in best.index})
    assert (ours >= best).sum() >= 11, ours - best
    assert (ours - best).min() > -0.2, ours - best
    assert (ours - best).mean() > 1.3
    assert (ours[list(FLOORS)] >= pd.Series(FLOORS)).all(), ours


@pytest.mark.parametrize("name", ["occupancy", "gas", "ozone", "ozone_missing"])
def test_the_time_column_costs_no_accuracy(shared, name):
    path = shared / "streams" / f"{name}.csv.gz"
    assert replay(path) > replay(path, "--ignore", "time") - 0.5
