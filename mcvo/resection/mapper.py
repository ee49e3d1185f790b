"""Start the local map and extend it: by stereo, or else from motion."""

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
_IMU_TIMEOUT_NS = 3 * 10**9
"""A rig without a pair starts without its IMU if no sample has come for this many nanoseconds."""


def check_scale_source(rig: Rig, has_imu: bool, has_gnss: bool) -> None:
    """Raise `InputError` if none of the sensors can ever give the scale."""
    if not (rig.has_baseline or has_imu or has_gnss):
        cameras = "one camera" if len(rig.cameras) == 1 else "its cameras within 1 cm of each other"
        raise InputError(
            f"the rig has {cameras} and so no stereo pair, and there is neither an IMU nor GNSS: "
            "nothing gives the scale; see `mcvo rig show`"
        )


class Mapper:
    """Owns the local map: initializes it, and adds points to it."""

    def __init__(self, rig: Rig, config: Config, motion: MotionModel) -> None:
        self._rig = rig
        self._motion = motion
        self._expects_imu = bool(rig.imu and config.imu.enabled)
        check_scale_source(rig, self._expects_imu, config.gnss.enabled)
        self._min_points = config.resection.min_points
        self._initializer = Initializer(rig, motion.filter.samples, config.imu.gravity)
        self._first_ns: int | None = None
        self.local_map = LocalMap()
        self.is_scale_from_motion = False
        """Whether the scale comes from the rig's motion, because there are too few stereo matches.
        """

    @property
    def start_warnings(self) -> tuple[str, ...]:
        """The warnings that say what a rig without a pair needs in order to start."""
        if self._rig.pairs:
            return ()
        if len(self._motion.filter.samples):
            return (_NEEDS_ACCELERATION + SETTLING,)
        if self._expects_imu:
            return (_NEEDS_IMU + SETTLING,)
        return (_NEEDS_MOTION + SETTLING,)

    @property
    def scale_hint(self) -> str:
        """A phrase that says what would make a scale from motion more certain."""
        if self._motion.filter.is_initialized:
            return "without stereo it takes more acceleration"
        sources = "turns or GNSS" if self._rig.has_baseline else "GNSS"
        return f"without stereo or an IMU it takes {sources}"

    def has_stereo(self, observations: Observations) -> bool:
        """Return whether there are enough stereo matches to start a map."""
        return bool(is_stereo(observations.ids).sum() >= 2 * self._min_points)

    def has_tracks(self, observations: Observations) -> bool:
        """Return whether there are enough tracks to start a map from a known velocity."""
        return len(observations) >= 3 * self._min_points

    def initialize(self, current: FrameRays) -> Initialization | None:
        """Try to initialize from motion, unless stereo or the inertial state makes it needless."""
        inertial_filter = self._motion.filter
        if self._first_ns is None:
            self._first_ns = current.t_ns
        if self.has_stereo(current.observations) or inertial_filter.is_initialized:
            return None
        if len(inertial_filter.samples):
            return self._initializer.add(current.t_ns, current.observations)
        awaits_imu = self._expects_imu and current.t_ns - self._first_ns < _IMU_TIMEOUT_NS
        if self._rig.pairs or awaits_imu:
            return None
        return self._initializer.add(current.t_ns, current.observations, by_imu=False)

    def begin(self, initialization: Initialization | None = None) -> None:
        """Start a new map at the latest pose, with the points and state of any `initialization`."""
        self.local_map = LocalMap()
        if initialization is None:
            return
        self.local_map.refine(initialization.points.moved(self._motion.T))
        if initialization.inertial:
            self._motion.set_inertial_state(initialization.inertial, initialization.scale_sigma)
        elif initialization.twist is not None:
            self._motion.twist = initialization.twist
            self._motion.scale_sigma = initialization.scale_sigma

    def add_points(self, observations: Observations, T: Pose) -> None:
        """Intersect the new tracks of a frame set at chain pose T."""
        self.local_map.add_stereo(T, observations)
        has_stereo = self.has_stereo(observations)
        has_other_scale = self._motion.filter.is_initialized or not self._rig.pairs
        self.is_scale_from_motion = has_other_scale and not has_stereo
        if not has_stereo:
            self.local_map.add_monocular(T, observations)
