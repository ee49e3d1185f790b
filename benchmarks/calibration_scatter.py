"""Reported standard deviations against the true scatter, over 50 seeds of simulated rays.

python -m benchmarks.calibration_scatter
"""

from dataclasses import replace

import numpy as np

from mcvo.calibration.adjustment.parameter_mask import FIXED, FREE
from mcvo.calibration.mount.calibrate import calibrate_mount
from mcvo.calibration.rig.calibrate import calibrate_rig, rig_parameter_mask
from mcvo.calibration.rig.layout import RigLayout
from mcvo.calibration.rig.tracked_recording import TrackedRecording
from mcvo.simulation import Flight, Gnss, Scenario, reference_rig
from mcvo.simulation.tracks import SimulatedTracks

_NARROW = (replace(camera, field_of_view=np.radians(150)) for camera in reference_rig().cameras)
RIG = replace(reference_rig(), cameras=tuple(_NARROW))
"""The reference rig, with lenses so narrow that front and rear share no view."""
PAIRS = (0, 1), (2, 3)


def simulated_recording(scenario, **options):
    recording = TrackedRecording()
    for measurement in SimulatedTracks(Flight(scenario), **{"points_per_camera": 40, **options}):
        recording.add(measurement)
    return recording


def quietly(_):
    pass


def estimates(seed):
    """Run both calibrations from the truth, so that each estimate's change is its error."""
    scenario = Scenario(path="eight", duration=15, speed=3, seed=seed, rig=RIG, gnss=Gnss())
    rig = scenario.rig
    recording = simulated_recording(scenario, distances=(2.0, 15.0), lost_share=0.02)
    layout = RigLayout(rig, PAIRS)
    mask = rig_parameter_mask(layout, layout.parameters(rig), [], [])
    cameras = calibrate_rig(rig, layout, recording, mask, progress=quietly).summary().estimates
    choices = [("cam*.pose", FREE), ("cam1.baseline", FIXED)]
    mount = calibrate_mount(rig, layout, recording, quietly, choices=choices).summary().estimates
    return [*cameras, *(each for each in mount if not each.group.startswith("cam"))]


def main(seeds=range(50)):
    runs = [estimates(seed) for seed in seeds]
    print(f"{'':<22}{'scatter':>10}{'reported':>10}{'ratio':>7}")
    for own in zip(*runs, strict=True):
        errors, sigmas = np.array([(each.change, each.sigma) for each in own]).T
        scatter, reported, ratio = (
            np.sqrt(np.mean(x**2)) for x in (errors, sigmas, errors / sigmas)
        )
        label = f"{own[0].group} {own[0].name}"
        print(f"{label:<22}{scatter:10.4f}{reported:10.4f}{ratio:7.2f} {own[0].unit}")


if __name__ == "__main__":
    main()
