"""Prints the readings of eight simulated devices as JSON Lines, for the compose file's feeder."""

import json

from nsda_stream.datasets import DriftingSensors

devices = [DriftingSensors(n_samples=10**9, seed=seed) for seed in range(8)]
for readings in zip(*devices, strict=True):
    for number, (x, label) in enumerate(readings):
        print(json.dumps({"device": f"device-{number}", **x, "label": label}))
