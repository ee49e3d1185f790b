"""From calibration states to mounts, lenses and rays."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mcvo.config import CalibrationConfig
from mcvo.core.arrays import Bools, Floats, Ints, Table, as_kernel_array, rms
from mcvo.core.jit.decorators import kernel
from mcvo.geometry.observations import Observations
from mcvo.geometry.poses import adjoint, exps, inverse, pose, skew
from mcvo.geometry.rays import unit, whitening
from mcvo.messages import Tracks
from mcvo.rig import CameraSigmas, Rig
from mcvo.rig.calibration import (
    INTRINSICS,
    LENS,
    LINK,
    PARAMETERS,
    READOUT,
    TIME_OFFSET,
    Calibration,
)
from mcvo.rig.links import chained_mounts, mounts_by_links, stepped_links
from mcvo.self_calibration.lens_table import LensTable, lens_table, rays_by_lens

_MAX_NARROW_ANGLE = np.radians(40.0)
"""The RMS angle off axis, in radians, below which a lens is nearly a pinhole."""


@dataclass(frozen=True)
class CameraRays(Table):
    """N rays in their cameras' frames, through the lenses of the rig file."""

    ids: Ints
    views: Ints
    cameras: Ints
    rays: Floats
    whitening: Floats
    """(N, 2, 3) See `mcvo.geometry.rays.whitening`."""
    by_lens: Floats
    """(N, 3, 6) d ray / d the states in `LENS`, at a fixed pixel."""

    def mounted(self, mounts: Floats, lens_changes: Floats) -> Observations:
        """Return the rays in the parent frame of `mounts` (C, 4, 4), or (K, C, 4, 4) by view.

        `lens_changes` (C, 6) act to first order.
        """
        views = self.views if mounts.ndim == 4 else np.zeros(len(self), np.int64)
        origins, rays, body_whitening = _mounted_rays(
            as_kernel_array(mounts.reshape(-1, *mounts.shape[-3:])),
            as_kernel_array(lens_changes),
            as_kernel_array(views, np.int64),
            as_kernel_array(self.cameras, np.int64),
            as_kernel_array(self.rays),
            as_kernel_array(self.whitening),
            as_kernel_array(self.by_lens),
        )
        return Observations(
            ids=self.ids, views=self.views, origins=origins, rays=rays, whitening=body_whitening
        )


class SensorModel:
    """A rig file as a tree of links (see `mcvo.rig.links`), which calibration states change.

    The first camera of each of `Rig.groups` is linked to camera 0, and its partners to it.
    """

    def __init__(self, rig: Rig, config: CalibrationConfig | None = None) -> None:
        self.rig = rig
        self.boom_length = (config or CalibrationConfig()).boom_length_m
        self.count = len(rig.cameras)
        self.parents = np.zeros(self.count, np.int64)
        self.group_of = np.zeros(self.count, np.int64)
        for number, group in enumerate(rig.groups):
            self.parents[list(group[1:])] = group[0]
            self.group_of[list(group)] = number
        self.in_group = self.group_of == np.arange(len(rig.groups))[:, None]
        """(G, C) Which cameras each group has."""
        self.partners = [camera for group in rig.groups for camera in group[1:]]
        self._links = inverse(rig.T_body_cams[self.parents]) @ rig.T_body_cams
        self._links[0] = rig.T_body_cams[0]
        self.baselines = self._links[self.partners, :3, 3]
        """(P, 3) The position of each of the `partners` in its parent's frame, in metres."""
        self._heights = np.array([camera.height for camera in rig.cameras], float)
        self._readouts = np.array([camera.readout for camera in rig.cameras], float)
        self._has_readout = bool(self._readouts.any())
        self._is_partner = np.isin(np.arange(self.count), self.partners)

    def links(self, steps: Floats) -> Floats:
        """Return the links (C, 4, 4) after `steps` (C, 6).

        A step across a baseline keeps the baseline's length.
        """
        return _stepped_links(self._links, as_kernel_array(steps), self._is_partner)

    def mounts(self, steps: Floats) -> Floats:
        """Return `T_body_cam` (C, 4, 4) after `steps` (C, 6) of the links."""
        return chained_mounts(self.links(steps), self.parents)

    def mounts_by_links(self, steps: Floats) -> Floats:
        """Return the Jacobian (6 C, 6 C) of `mcvo.rig.links.mounts_by_links` at `steps` (C, 6)."""
        return mounts_by_links(self.links(steps), self.parents)

    @cached_property
    def delays_by_offsets(self) -> Floats:
        """(C, C) The map from the time offset states to each camera's delay after camera 0."""
        J = np.eye(self.count)
        J[np.arange(self.count), self.parents] = 1.0
        J[:, 0] = 0.0
        return J

    @cached_property
    def _lens_table(self) -> LensTable:
        baselines = inverse(self._links)[:, :3, 3] * self._is_partner[:, None]
        return lens_table(self.rig.cameras, baselines)

    @cached_property
    def is_narrow(self) -> Bools:
        """(C,) Whether all lenses of a camera's group are nearly pinholes."""
        angles = np.array([rms(np.arccos(camera.sample_rays[:, 2])) for camera in self.rig.cameras])
        widest = np.array([angles[list(group)].max() for group in self.rig.groups])
        return np.asarray(widest[self.group_of] < _MAX_NARROW_ANGLE)

    def rays(self, tracks: Tracks, view: int = 0) -> CameraRays:
        """Return the rays of a frame set's tracks, with their Jacobians by the lens states.

        A rolling shutter's rays are taken back to the time of the middle row.
        """
        by_lens = rays_by_lens(self._lens_table, tracks.cameras, tracks.rays)
        row_times = 0.5 - (tracks.pixels[:, 1] + 0.5) / self._heights.take(tracks.cameras)
        by_readout = by_lens[..., -1]
        np.multiply(tracks.rates, row_times[:, None], out=by_readout)
        rays = tracks.rays
        if self._has_readout:
            rays = unit(rays + self._readouts[tracks.cameras, None] * by_readout)
        return CameraRays(
            ids=tracks.ids,
            views=np.full(len(tracks), view, np.int64),
            cameras=tracks.cameras,
            rays=rays,
            whitening=whitening(tracks.rays, tracks.covariance),
            by_lens=by_lens,
        )

    @cached_property
    def boom_motions(self) -> Floats:
        """(C, 6, G, 6) The Jacobian of each camera's body-frame twist by each group's motion.

        A group rotates about its centroid, and its motion is given along the body's axes.
        """
        motions = np.zeros((self.count, 6, len(self.rig.groups), 6))
        for number, group in enumerate(map(list, self.rig.groups)):
            centroid = self.rig.T_body_cams[group, :3, 3].mean(axis=0)
            motions[group, :, number] = adjoint(pose(None, centroid))
        return motions

    @cached_property
    def camera_motions(self) -> Floats:
        """(C, 6, C, 6) The Jacobian of each camera's body-frame twist by each camera's motion.

        A camera rotates about its own centre, and its motion is given along the body's axes.
        """
        motions = np.zeros((self.count, 6, self.count, 6))
        for camera, T in enumerate(self.rig.T_body_cams):
            motions[camera, :, camera] = adjoint(pose(None, T[:3, 3]))
        return motions

    @cached_property
    def rotations_by_intrinsics(self) -> Floats:
        """(C, 3, 4) The rotation of each camera that best mimics a change of its intrinsics."""
        rotations = []
        for camera in self.rig.cameras:
            rays = camera.sample_rays[::7]
            by_rotation = np.array([-skew(ray) for ray in rays]).reshape(-1, 3)
            by_intrinsics = camera.lens.rays_by_intrinsics(rays).reshape(-1, 4)
            rotations.append(np.linalg.lstsq(by_rotation, by_intrinsics, rcond=None)[0])
        return np.array(rotations)


@dataclass(frozen=True)
class CalibratedRig:
    """A rig with one `Calibration` applied."""

    model: SensorModel
    calibration: Calibration

    @cached_property
    def mounts(self) -> Floats:
        """The calibrated `T_body_cam`, (C, 4, 4)."""
        return self.model.mounts(self.calibration.values[:, LINK])

    @property
    def time_offset(self) -> float:
        """Seconds from a frame set's stamp to its exposure on the IMU's clock."""
        return float(self.calibration.values[0, TIME_OFFSET])

    @cached_property
    def delays(self) -> Floats:
        """(C,) Seconds by which each camera exposes after camera 0."""
        return self.model.delays_by_offsets @ self.calibration.values[:, TIME_OFFSET]

    def observations(
        self, rays: CameraRays, twist: Floats | None = None, deflections: Floats | None = None
    ) -> Observations:
        """Return the rays of one frame set in the body frame.

        The body moves at `twist` (6,), and `deflections` (C, 6) displace each camera on it.
        """
        motions = np.zeros((self.model.count, 6)) if deflections is None else deflections
        if twist is not None:
            motions = motions + self.delays[:, None] * twist
        mounts = exps(motions) @ self.mounts
        return rays.mounted(mounts, self.calibration.values[:, LENS])

    @cached_property
    def attitudes_by_values(self) -> Floats:
        """(C, 3, C, PARAMETERS) The Jacobian of each camera's rotation, about the body's axes."""
        count = self.model.count
        by_links = self.model.mounts_by_links(self.calibration.values[:, LINK])
        rotations = by_links.reshape(count, 6, -1)[:, :3]
        J = np.zeros((count, 3, count, PARAMETERS))
        J[..., LINK] = (self.mounts[:, :3, :3] @ rotations).reshape(count, 3, count, 6)
        return J

    @cached_property
    def pointing_by_values(self) -> Floats:
        """(C, 3, C * PARAMETERS) The Jacobian of the rotation of each camera's rays as a whole.

        On a narrow lens, a shift of the principal point can hardly be told from a rotation, but
        their sum is observable.
        """
        J = self.attitudes_by_values.copy()
        cameras = np.arange(self.model.count)
        J[cameras, :, cameras, INTRINSICS] = (
            self.mounts[:, :3, :3] @ self.model.rotations_by_intrinsics
        )
        return J.reshape(self.model.count, 3, -1)

    def stereo_sigmas(self, first: int, second: int) -> tuple[float, float]:
        """Return the sigmas of a pair's rays across and along the epipolar curves, in radians."""
        J = self.pointing_by_values[second] - self.pointing_by_values[first]
        covariance = J @ self.calibration.covariance @ J.T
        baseline = self.mounts[second, :3, 3] - self.mounts[first, :3, 3]
        toe_axis = skew(baseline) @ self.mounts[first, :3, 2]
        toe_variance = toe_axis @ covariance @ toe_axis / (toe_axis @ toe_axis + 1e-30)
        other_variance = (covariance.trace() - toe_variance) / 2
        return float(np.sqrt(max(other_variance, 0))), float(np.sqrt(max(toe_variance, 0)))

    def as_rig(self) -> Rig:
        """Return the rig file with this calibration and its standard deviations applied."""
        cameras = []
        for index, camera in enumerate(self.model.rig.cameras):
            parameters = camera.lens.parameters
            parameters[:4] += self.calibration.values[index, INTRINSICS]
            offset_ns = round(1e9 * (self.time_offset + self.delays[index]))
            cameras.append(
                replace(
                    camera,
                    lens=camera.lens.with_parameters(parameters),
                    T_body_cam=self.mounts[index],
                    time_shift_ns=camera.time_shift_ns + offset_ns,
                    sigmas=self._sigmas_of(index),
                    readout=camera.readout
                    + _round_to_microsecond(self.calibration.values[index, READOUT]),
                )
            )
        return replace(self.model.rig, cameras=tuple(cameras))

    def _sigmas_of(self, camera: int) -> CameraSigmas:
        sigmas = self.calibration.sigmas[camera]
        return CameraSigmas(
            relative_to=int(self.model.parents[camera]) if camera else None,
            link=sigmas[LINK],
            intrinsics=sigmas[INTRINSICS],
            time_shift=float(sigmas[TIME_OFFSET]),
        )


def _round_to_microsecond(seconds: float) -> float:
    """Round a change of the readout time, so that one that is held stays exactly the file's."""
    return round(float(seconds), 6)


@kernel
def _stepped_links(links: Floats, steps: Floats, is_partner: Bools) -> Floats:
    """Return `stepped_links`, with each partner's position t scaled to length t . t_0 / |t_0|."""
    stepped = stepped_links(links, steps)
    for c in range(len(links)):
        if not is_partner[c]:
            continue
        along = before = after = 0.0
        for a in range(3):
            along += stepped[c, a, 3] * links[c, a, 3]
            before += links[c, a, 3] ** 2
            after += stepped[c, a, 3] ** 2
        for a in range(3):
            stepped[c, a, 3] *= along / np.sqrt(before * after)
    return stepped


@kernel
def _mounted_rays(
    mounts: Floats,
    lens_changes: Floats,
    views: Ints,
    cameras: Ints,
    rays: Floats,
    W: Floats,
    by_lens: Floats,
) -> tuple[Floats, Floats, Floats]:
    """Return the origins t, the directions R u and the whitening W (I - u u^T) R^T.

    [R, t] is the camera's mount, and u = unit(ray + by_lens @ lens_change).
    """
    n = len(rays)
    origins = np.empty((n, 3))
    rotated = np.empty((n, 3))
    whitened = np.empty((n, 2, 3))
    u = np.empty(3)
    for i in range(n):
        if not 0 <= cameras[i] < mounts.shape[1]:
            raise IndexError("a ray is from a camera that the rig does not have")
        T = mounts[views[i], cameras[i]]
        for a in range(3):
            u[a] = rays[i, a]
            for j in range(by_lens.shape[2]):
                u[a] += by_lens[i, a, j] * lens_changes[cameras[i], j]
        scale = 1 / np.sqrt(u[0] ** 2 + u[1] ** 2 + u[2] ** 2)
        for a in range(3):
            origins[i, a] = T[a, 3]
            rotated[i, a] = scale * (T[a, 0] * u[0] + T[a, 1] * u[1] + T[a, 2] * u[2])
        for k in range(2):
            along = scale * (W[i, k, 0] * u[0] + W[i, k, 1] * u[1] + W[i, k, 2] * u[2])
            for a in range(3):
                row = T[a, 0] * W[i, k, 0] + T[a, 1] * W[i, k, 1] + T[a, 2] * W[i, k, 2]
                whitened[i, k, a] = row - along * rotated[i, a]
    return origins, rotated, whitened
