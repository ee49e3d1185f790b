"""The text of `mcvo rig show`."""

import math
from collections.abc import Iterator

import numpy as np

from mcvo.core.arrays import Floats
from mcvo.rig import Camera, ImuModel, Rig
from mcvo.rig.lens import equidistant_rays

_TICKS = ((-90, 16), (0, 17), (90, 19), (180, 17))
"""The panorama's axis labels: the angle in degrees, and the label's width in characters."""


def describe(rig: Rig) -> Iterator[str]:
    """Yield the lines that `mcvo rig show` prints."""
    if rig.cameras:
        yield f"Body frame: {'the IMU' if rig.imu else rig.cameras[0].name}"
    for camera in rig.cameras:
        yield from _camera_lines(camera)
    for pair in rig.pairs:
        names = f"{rig.cameras[pair.first].name} and {rig.cameras[pair.second].name}"
        yield f"Stereo pair {names}: baseline {pair.baseline:.4f} m, overlap {pair.overlap:.0%}"
    if rig.cameras and not rig.pairs:
        yield "No stereo pair: no two cameras share a view from different places"
    if rig.imu:
        yield from _imu_lines(rig.imu)
    if rig.antenna.any():
        yield f"GNSS antenna at {_vector(rig.antenna)} m"
    if not np.allclose(rig.T_body_ins, np.eye(4)):
        T = rig.T_body_ins
        yield f"GNSS/INS unit at {_vector(T[:3, 3])} m, x along {_vector(T[:3, 0])}"
    if rig.cameras:
        yield from _panorama(rig)


def _panorama(rig: Rig) -> Iterator[str]:
    """Yield a text drawing of each camera's field of view, in columns of 5 degrees."""
    first = rig.cameras[0]
    width = max(len(camera.name) for camera in rig.cameras)
    right, up = np.meshgrid(np.radians(range(-180, 181, 5)), np.radians([0, -30, 30, -60, 60]))
    rays = np.stack([np.cos(up) * np.sin(right), -np.sin(up), np.cos(up) * np.cos(right)], axis=-1)
    yield f"Views, in degrees to the right of {first.name} (# level with it, - only above or below)"
    yield " " * (width + 3) + "-180" + "".join(f"{angle:{size}}" for angle, size in _TICKS)
    for camera in rig.cameras:
        visible = camera.in_view(rays @ first.T_body_cam[:3, :3].T @ camera.T_body_cam[:3, :3])
        marks = np.select([visible[0], visible.any(axis=0)], ["#", "-"], ".")
        yield f"  {camera.name:{width}} {''.join(marks)}"


def _camera_lines(camera: Camera) -> Iterator[str]:
    lens = camera.lens
    T = camera.T_body_cam
    topic = f", on {camera.topic}" if camera.topic else ""
    yield f"{camera.name}: {lens.name}, {camera.width} x {camera.height}{topic}"
    yield f"  fx {lens.fx:.2f}, fy {lens.fy:.2f}, cx {lens.cx:.2f}, cy {lens.cy:.2f}"
    across = _span_deg(camera, (1, 0))
    down = _span_deg(camera, (0, 1))
    yield f"  field of view {across:.0f} x {down:.0f} degrees"
    yield f"  at {_vector(T[:3, 3])} m, looking along {_vector(T[:3, 2])}"
    if camera.time_shift_ns:
        yield f"  time shift {camera.time_shift_ns / 1e6:+.3f} ms (t_imu = t_cam + shift)"
    if camera.mask is not None:
        yield f"  mask hides {1 - camera.mask.mean():.0%}"


def _imu_lines(imu: ImuModel) -> Iterator[str]:
    rate = f" at {imu.rate_hz:g} Hz" if imu.rate_hz else ""
    default = " (default noise)" if imu == ImuModel(rate_hz=imu.rate_hz, topic=imu.topic) else ""
    topic = f" on {imu.topic}" if imu.topic else ""
    yield f"IMU{rate}{topic}{default}"
    yield f"  gyroscope noise {imu.gyro_noise:.3g} rad/s/sqrt(Hz), walk {imu.gyro_walk:.3g}"
    yield f"  accelerometer noise {imu.accel_noise:.3g} m/s^2/sqrt(Hz), walk {imu.accel_walk:.3g}"


def _span_deg(camera: Camera, direction: tuple[int, int]) -> float:
    """Return the field of view in degrees along an image line through the principal point."""
    angles = np.linspace(-math.pi, math.pi, 3600, endpoint=False)
    _, is_visible = camera.project(equidistant_rays(np.outer(angles, direction)))
    return 360 * float(is_visible.mean())


def _vector(values: Floats) -> str:
    return f"({', '.join(f'{value:z.3f}' for value in values)})"
