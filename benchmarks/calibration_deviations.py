"""The deviations that `mcvo calibrate rig` states, against its errors on rendered images.

python -m benchmarks.calibration_deviations [SEEDS] [SECONDS]
"""

import sys

import numpy as np

from benchmarks.calibration_scatter import PAIRS, quietly
from benchmarks.common import print_table
from mcvo.calibration.adjustment.parameter_mask import FREE
from mcvo.calibration.rig.calibrate import calibrate_rig, rig_parameter_mask
from mcvo.calibration.rig.layout import RigLayout
from mcvo.calibration.rig.tracked_recording import TrackedRecording, track
from mcvo.config import Config
from mcvo.simulation import Flight, Scenario, reference_rig

LAYOUT = RigLayout(reference_rig(), PAIRS)
CHOICES = {"poses": [], "poses, focal and centre": [("focal", FREE), ("centre", FREE)]}
KINDS = {
    "rotation": ("rx", "ry", "rz"),
    "position": ("x", "y", "z"),
    "lens": ("fx", "fy", "cx", "cy"),
}


def rendered_recording(seed, duration):
    flight = Flight(Scenario(path="eight", duration=duration, seed=seed, world_seed=seed, imu=None))
    return track(LAYOUT, flight, Config())


def scores(recording: TrackedRecording, choices):
    """Return each error over its stated deviation, by kind of parameter. The start is the truth."""
    mask = rig_parameter_mask(LAYOUT, LAYOUT.parameters(LAYOUT.rig), choices, [])
    result = calibrate_rig(LAYOUT.rig, LAYOUT, recording, mask, progress=quietly)
    estimates = result.summary().estimates
    return {
        kind: [each.change / each.sigma for each in estimates if each.name in names]
        for kind, names in KINDS.items()
    }


def main(seeds=6, duration=45):
    runs = {name: [] for name in CHOICES}
    for seed in range(int(seeds)):
        recording = rendered_recording(seed, float(duration))
        for name, choices in CHOICES.items():
            runs[name].append(scores(recording, choices))
    rows = []
    for name, each in runs.items():
        pooled = (np.concatenate([run[kind] for run in each]) for kind in KINDS)
        rows.append([name, *(f"{np.sqrt(np.mean(z**2)):.2f}" if len(z) else "" for z in pooled)])
    print_table(["Free", *(f"RMS of error / deviation, {kind}" for kind in KINDS)], rows)


if __name__ == "__main__":
    main(*sys.argv[1:])
