"""`mcvo calibrate rig` and `mount` on a rendered figure of eight, as a user would run them.

    python -m benchmarks.calibration_flight FOLDER [SEED] [SECONDS]

The flight (90 s and 1.3 GB by default) is rendered into FOLDER unless it is there already.
"""

import os
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np

from benchmarks.calibration_papers import error
from mcvo.calibration.rig.layout import with_poses
from mcvo.formats.rigs import load_rig, write_camchain
from mcvo.geometry.poses import inverse, pose, rotation_exp
from mcvo.geometry.rays import unit

IMU_SHIFT = 0.0123
"""Seconds. The simulated IMU's time offset, which `mcvo calibrate mount` must find."""
_OBLIQUE_AXIS = unit(np.array([1.0, -1.0, 1.0]))
MISTAKE = pose(rotation_exp(np.radians(3) * _OBLIQUE_AXIS), 0.04 * _OBLIQUE_AXIS)
"""The error put into the starting values: 3 degrees and 4 cm, along no axis of the rig."""


def mcvo(*arguments):
    """Run a command, and return its CPU seconds."""
    before = os.times()
    subprocess.run(
        [sys.executable, "-m", "mcvo", *map(str, arguments)], check=True, capture_output=True
    )
    return sum(os.times()[2:4]) - sum(before[2:4])


def rear_pair_off(rig):
    poses = rig.T_body_cams.copy()
    poses[2:] = poses[2] @ MISTAKE @ inverse(poses[2]) @ poses[2:]
    return with_poses(rig, poses)


def relative_errors(rig, true):
    """Return the largest error of any camera's pose in the first, in degrees and millimetres."""
    both = (inverse(each.T_body_cams[0]) @ each.T_body_cams for each in (rig, true))
    return np.max([error(*poses) for poses in zip(*both, strict=True)], axis=0)


def calibrated(folder, command, start, *options):
    start_file = folder / "results" / "start.yaml"
    out_file = folder / "results" / f"{command}.yaml"
    write_camchain(start_file, start)
    seconds = mcvo(
        "calibrate", command, folder, "--rig", start_file, "--out", out_file, "--force", *options
    )
    return load_rig(out_file), seconds


def main(folder, seed=0, duration=90):
    if not (folder / "truth.tum").exists():
        settings = "--set", f"imu.time_shift={IMU_SHIFT}", "--set", f"world_seed={seed}"
        flight = "--path", "eight", "--duration", duration, "--gnss", "pose", "--seed", seed
        mcvo("simulate", folder, *flight, *settings)
    true = load_rig(folder / "camchain.yaml")
    for label, options in (("rear pair off", ()), ("no start", ("--no-start",))):
        rig, seconds = calibrated(folder, "rig", rear_pair_off(true), *options)
        errors = relative_errors(rig, true)
        print("{:<16}{:.4f} deg {:.2f} mm {:.0f} s".format(label, *errors, seconds))

    start = with_poses(true, pose(MISTAKE[:3, :3]) @ true.T_body_cams)
    rig, seconds = calibrated(folder, "mount", replace(start, T_body_ins=np.eye(4)))
    units = [inverse(each.T_body_cams[0]) @ each.T_body_ins for each in (rig, true)]
    print("{:<16}{:.4f} deg {:.2f} mm {:.0f} s".format("GNSS/INS", *error(*units), seconds))
    print(f"{'':<16}along cam0's axes {np.round(1e3 * (units[0] - units[1])[:3, 3], 1)} mm")
    late_ms = rig.cameras[0].time_shift_ns / 1e6 - 1e3 * IMU_SHIFT
    print(
        f"{'IMU':<16}{error(rig.T_body_cams[0], true.T_body_cams[0])[0]:.4f} deg {late_ms:+.2f} ms"
    )


if __name__ == "__main__":
    main(Path(sys.argv[1]), *sys.argv[2:])
