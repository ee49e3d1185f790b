"""Starting values from calibration files, which may lack the poses of some cameras."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from mcvo.calibration.rig.layout import RigLayout, with_poses
from mcvo.errors import InputError
from mcvo.formats.rigs import kalibr, load_rig
from mcvo.formats.rigs.partial_rig import join
from mcvo.formats.rigs.section import Section
from mcvo.formats.text.ordering import natural_order
from mcvo.formats.text.yaml_text import load_yaml
from mcvo.geometry.poses import inverse
from mcvo.rig import Rig

_POSE_KEYS = ("T_cn_cnm1", "T_cam_imu", "T_imu_cam", "T_bundle_camera")


def load_start(paths: Sequence[Path]) -> tuple[Rig, bool]:
    """Return the rig, and whether the files give the poses of all its cameras.

    Each file may hold a pair or a single camera by itself, and a camchain may lack some of its
    links. The parts then all start at the first camera.
    """
    try:
        return load_rig(*paths), True
    except InputError:
        parts = [part for path in paths for part in _connected_parts(path)]
        if sum(bool(part.cameras) for part in parts) < 2:
            raise
    first = next(part for part in parts if part.cameras)
    cameras = [
        replace(camera, T_body_cam=first.T_body_cams[0] @ inverse(part.T_body_cams[0]) @ T)
        for part in parts
        for camera, T in zip(part.cameras, part.T_body_cams, strict=True)
    ]
    if len({camera.name for camera in cameras}) < len(cameras):
        cameras = [replace(camera, name=f"cam{index}") for index, camera in enumerate(cameras)]
    return replace(first, cameras=tuple(cameras)), False


def without_start(rig: Rig, layout: RigLayout) -> Rig:
    """Return the rig with each group moved so that its first camera coincides with the rig's."""
    poses = rig.T_body_cams.copy()
    for group in map(np.array, layout.groups):
        poses[group] = rig.T_body_cams[0] @ inverse(poses[group[0]]) @ poses[group]
    return with_poses(rig, poses)


def _connected_parts(path: Path) -> list[Rig]:
    """Return a file's rigs. A camchain is split before each camera that has no pose."""
    content = load_yaml(path) if path.suffix.lower() in (".yaml", ".yml") else None
    if not (isinstance(content, Mapping) and "cam1" in content):
        return [load_rig(path, need_cameras=False)]
    file = Section(path, content)
    chains = list[dict[str, object]]()
    cameras = [key for key in file.content if key.startswith("cam") and key[3:].isdigit()]
    for key in sorted(cameras, key=natural_order):
        if not chains or not any(name in file.section(key) for name in _POSE_KEYS):
            chains.append({k: value for k, value in file.content.items() if k not in cameras})
        chains[-1][key] = file[key]
    return [join([kalibr.read(Section(path, chain), openvins=False)]) for chain in chains]
