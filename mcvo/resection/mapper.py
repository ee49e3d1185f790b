"""Begin the local map and add to it: by stereo, or else from motion."""

from mcvo.config import Config
from mcvo.core.arrays import Pose
from mcvo.errors import InputError
from mcvo.geometry.observations import Observations
from mcvo.messages import SETTLING
from mcvo.resection.frame_rays import FrameRays
from mcvo.resection.initializer import Initialization, Initializer
from mcvo.resection.local_map import LocalMap, is_stereo
from mcvo.resection.motion_model import MotionModel
from mcvo.rig import Rig

_NEEDS_ACCELERATION = "without stereo, the rig must move and change its speed to show the scale"
_NEEDS_MOTION = "without stereo, the rig must move to show the scene's depth"
_NEEDS_IMU = "the rig has no stereo pair, and no IMU samples have come to give the scale"
_IMU_PATIENCE_NS = 3 * 10**9
"""A rig without a pair starts without its IMU, if that has given no sample for so long."""


def check_scale_source(rig: Rig, has_imu: bool, has_gnss: bool) -> None:
    """Refuse sensors that can never show the scale."""
    if not (rig.has_baseline or has_imu or has_gnss):
        cameras = "one camera" if len(rig.cameras) == 1 else "its cameras within 1 cm of each other"
        raise InputError(
            f"the rig has {cameras} and so no stereo pair, and there is neither an IMU nor GNSS: "
            "nothing gives the scale; see `mcvo rig show`"
        )


class Mapper:
    """Holds the `local` map."""

    def __init__(self, rig: Rig, config: Config, motion: MotionModel) -> None:
        self._rig = rig
        self._motion = motion
        self._expects_imu = bool(rig.imu and config.imu.enabled)
        check_scale_source(rig, self._expects_imu, config.gnss.enabled)
        self._min_points = config.resection.min_points
        self._initializer = Initializer(rig, motion.filter.samples, config.imu.gravity)
        self._first_ns: int | None = None
        self.local = LocalMap()
        self.is_by_motion = False
        """Whether the scale comes from the rig's motion, for want of stereo."""

    @property
    def start_warnings(self) -> tuple[str, ...]:
        """What a rig without a pair is waiting for."""
        if self._rig.pairs:
            return ()
        if len(self._motion.filter.samples):
            return (_NEEDS_ACCELERATION + SETTLING,)
        return ((_NEEDS_IMU if self._expects_imu else _NEEDS_MOTION) + SETTLING,)

    @property
    def scale_needs(self) -> str:
        """What would make a scale from motion more certain."""
        if self._motion.filter.is_initialized:
            return "without stereo it takes more acceleration"
        sources = "turns or GNSS" if self._rig.has_baseline else "GNSS"
        return f"without stereo or an IMU it takes {sources}"

    def has_stereo(self, seen: Observations) -> bool:
        """Whether there are enough matches to begin a map."""
        return bool(is_stereo(seen.ids).sum() >= 2 * self._min_points)

    def has_tracks(self, seen: Observations) -> bool:
        """Whether there are enough to begin one without stereo, from a known velocity."""
        return len(seen) >= 3 * self._min_points

    def initialize(self, now: FrameRays) -> Initialization | None:
        """A start from motion, where neither stereo nor the inertial state gives one."""
        navigator = self._motion.filter
        if self._first_ns is None:
            self._first_ns = now.t_ns
        if self.has_stereo(now.observations) or navigator.is_initialized:
            return None
        if len(navigator.samples):
            return self._initializer.add(now.t_ns, now.observations)
        awaits_imu = self._expects_imu and now.t_ns - self._first_ns < _IMU_PATIENCE_NS
        if self._rig.pairs or awaits_imu:
            return None
        return self._initializer.add(now.t_ns, now.observations, by_imu=False)

    def begin(self, found: Initialization | None = None) -> None:
        """Begin a map at the latest pose."""
        self.local = LocalMap()
        if found is None:
            return
        self.local.refine(found.points.moved(self._motion.T))
        if found.inertial:
            self._motion.begin(found.inertial, found.scale_sigma)
        elif found.twist is not None:
            self._motion.twist = found.twist
            self._motion.scale_sigma = found.scale_sigma

    def add_points(self, seen: Observations, T: Pose) -> None:
        """Intersect the new tracks of a frame set that lies at T."""
        self.local.add_stereo(T, seen)
        has_stereo = self.has_stereo(seen)
        has_other_scale = self._motion.filter.is_initialized or not self._rig.pairs
        self.is_by_motion = has_other_scale and not has_stereo
        if not has_stereo:
            self.local.add_over_time(T, seen)
