"""Everything that can be chosen about a flight. Times are seconds from its start.

The paths, on which the body banks as a multirotor must:

- lap: a 125 m ellipse round two buildings, 6 m up at 4 m/s.
- eight: a 162 m figure of eight, 3.5 to 8.5 m up at 1.8 m/s, rocking by 15 degrees.
- out-and-back: 40 m along the buildings, a turn, and back, 6 m up at 3 m/s.
- hover: 20 s at the start of the lap.
- indoor-loops: three 15 m loops in a room at 1 m/s, rising from 1 to 2.3 m.

The scene `town` has 13 buildings on flat ground, with clouds and hills at infinity. In `twins` the
two middle buildings are identical. `room` is 10 x 8 x 4 m. Nothing collides: a path that is shifted
into a building passes through it.

The truth is `T_map_body` at each exposure, in an ENU frame with its origin on the ground. The rig
file shows none of the faults; with `stale`, the rig as flown goes to true-rig.yaml.
"""

from typing import Annotated, Literal, Self

from pydantic import (
    BaseModel,
    ConfigDict,
    Field,
    InstanceOf,
    NonNegativeFloat,
    NonNegativeInt,
    PositiveFloat,
    model_validator,
)

from mcvo.rig import Rig
from mcvo.simulation.rigs import reference_rig

PathName = Literal["lap", "eight", "out-and-back", "hover", "indoor-loops"]
SceneName = Literal["town", "twins", "room"]
Share = Annotated[float, Field(ge=0, le=1)]
Vector = tuple[float, float, float]
Deviations = tuple[NonNegativeFloat, NonNegativeFloat, NonNegativeFloat]


class _Options(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    def but(self, **changes: object) -> Self:
        """Return a copy with some options changed."""
        return self.model_validate({**dict(self), **changes})


class Outage(_Options):
    """A span of time."""

    start: NonNegativeFloat = 0.0
    duration: PositiveFloat | None = None
    """The span's length; by default, to the end of the flight."""
    cameras: tuple[NonNegativeInt, ...] | None = None
    """In a camera fault, the cameras affected; by default all."""

    def covers(self, t: float, camera: int | None = None) -> bool:
        """Return whether the span holds a time and, if one is given, applies to a camera."""
        during = self.start <= t and (self.duration is None or t < self.start + self.duration)
        return during and (camera is None or self.cameras is None or camera in self.cameras)


class Imu(_Options):
    """An IMU in the body frame, with the noise densities and the rate of `Rig.imu`."""

    seed: NonNegativeInt = 0
    """Selects other noise and biases for the same flight."""
    noise: NonNegativeFloat = 1.0
    """A factor on the rig's noise and bias walk."""
    gyro_bias: NonNegativeFloat = 0.005
    """The standard deviation of the gyroscope's bias at the start, in rad/s."""
    accel_bias: NonNegativeFloat = 0.05
    """The standard deviation of the accelerometer's bias at the start, in m/s^2."""
    time_shift: Annotated[float, Field(ge=-10, le=10)] = 0.0
    """Added to the IMU's stamps, and unknown to the calibration."""
    outages: tuple[Outage, ...] = ()
    vibration: NonNegativeFloat = 0.0
    """A factor on the rotors' vibration: 0.1 rad/s and 4 m/s^2 on each axis, at 75 to 95 Hz."""
    gyro_range: PositiveFloat | None = None
    """The gyroscope's readings clip at this many rad/s."""
    accel_range: PositiveFloat | None = None
    """The accelerometer's readings clip at this many m/s^2."""


class Gnss(_Options):
    """An RTK unit. Its covariances state the noise and the bias, not the jumps or false fixes."""

    kind: Literal["pose", "fix"] = "pose"
    """Poses of the INS unit, or bare fixes of the antenna."""
    seed: NonNegativeInt = 0
    """Selects other noise for the same flight."""
    rate: Annotated[float, Field(gt=0, le=1000)] = 10.0
    noise: Deviations = (0.02, 0.02, 0.03)
    """The position's standard deviations east, north and up, in metres."""
    attitude_noise_deg: Deviations = (0.2, 0.2, 0.4)
    """The standard deviations of roll, pitch and yaw."""
    bias: NonNegativeFloat = 0.0
    """The standard deviation of a slowly varying position error, in metres."""
    bias_time: PositiveFloat = 30.0
    """The correlation time of that error."""
    latency: NonNegativeFloat = 0.05
    start: NonNegativeFloat = 0.0
    """The time of the first measurement."""
    outages: tuple[Outage, ...] = ()
    jumps: Share = 0.0
    """The share of measurements that multipath throws off."""
    jump_size: PositiveFloat = 3.0
    """The mean length of a jump in metres. Each is 0.5 to 1.5 times as long."""
    false_fixes: tuple[Outage, ...] = ()
    """Spans with a constant offset, as from a wrongly fixed ambiguity."""
    false_fix_size: PositiveFloat = 0.5
    origin: tuple[
        Annotated[float, Field(ge=-90, le=90)], Annotated[float, Field(ge=-180, le=180)], float
    ] = (50.7, 7.1, 110.0)
    """Latitude, longitude and ellipsoidal height of the truth's ENU frame."""
    stamp_delay: float = 0.0
    """Added to the stamps, as by a driver that stamps on arrival, or by another clock."""
    status: Literal[0, 1, 2] = 2
    """The status of the fixes: 0 is plain, 1 SBAS and 2 RTK."""


class ClockStep(_Options):
    """The clock of all sensors is set ahead, as when NTP arrives."""

    time: NonNegativeFloat = 5.0
    size: PositiveFloat = 3600.0


class Lorry(Outage):
    """A textured wall of 24 by 16 m, across the first camera's view."""

    distance: PositiveFloat = 3.0
    speed: float = 1.5
    """In m/s. The wall keeps the rig's velocity at its start, plus this much to the right."""


class Faults(_Options):
    """Faults that only alter or drop images and stamps, and so suit a finished rendering."""

    blind: tuple[Outage, ...] = ()
    """The images show nothing but glare and noise."""
    dead: tuple[Outage, ...] = ()
    """No images arrive."""
    dropped: Share = 0.0
    """The share of images lost at random."""
    exposure_step: PositiveFloat = 1.0
    """Every 2 to 4 s, at other moments in each camera, the exposure changes by this factor."""
    airframe: bool = False
    """Legs and spinning propellers in every camera's view."""
    stamp_delay: Annotated[float, Field(ge=-10, le=10)] = 0.0
    """Added to the images' stamps, and unknown to the calibration."""
    wild_stamps: tuple[NonNegativeFloat, ...] = ()
    """The frame sets nearest to these times are stamped 5 s ahead."""
    clock_step: ClockStep | None = None
    projector: NonNegativeFloat = 0.0
    """A depth camera's dots, which move with the rig, brighten the scene by this share."""


class Knock(_Options):
    """A camera moves away from its calibrated pose. Both vectors are in that camera's frame."""

    time: NonNegativeFloat = 0.0
    camera: NonNegativeInt = 1
    rotation_deg: Vector = (1.0, 0.0, 0.0)
    translation: Vector = (0.0, 0.0, 0.0)
    whole_boom: bool = False
    """The camera's stereo partners move rigidly with it."""


class StaleFile(_Options):
    """How far each camera is from what the rig file says. The seed draws the directions."""

    rotation_deg: NonNegativeFloat = 0.5
    translation: NonNegativeFloat = 0.0005
    focal: Annotated[float, Field(ge=0, le=0.5)] = 0.003
    """The error of the focal length, as a share of it."""
    centre_px: NonNegativeFloat = 1.0


class Booms(_Options):
    """Each stereo pair sits on a boom that rotates about the body's origin. Angles are per axis."""

    bend_deg: NonNegativeFloat = 0.3
    """The amplitude of slow bending, with periods of 5 to 20 s."""
    buzz_deg: NonNegativeFloat = 0.15
    """The standard deviation of the vibration."""
    camera_deg: NonNegativeFloat = 0.04
    """Each camera bends and vibrates by this much more, on its own."""


class Scenario(_Options):
    """By default a 125 m lap round two buildings, 6 m up at 4 m/s, with an IMU and no GNSS."""

    path: PathName = "lap"
    scene: SceneName | None = None
    """By default the room for indoor loops, and otherwise the town."""
    laps: Annotated[float, Field(gt=0, le=1000)] | None = None
    """By default one, and three indoors."""
    duration: Annotated[float, Field(gt=0, le=36000)] | None = None
    """Cuts the flight short or lets it go on; by default, as long as the laps take."""
    rate: Annotated[float, Field(gt=0, le=200)] = 10.0
    """Frame sets per second."""
    speed: Annotated[float, Field(ge=0.01, le=50)] | None = None
    """The mean speed in m/s; by default the path's own."""
    height: PositiveFloat | None = None
    """The height above the ground in metres; by default the path's own."""
    offset: Vector = (0.0, 0.0, 0.0)
    """Shifts the path east, north and up, in metres."""
    rest: NonNegativeFloat = 0.0
    """Hover for so long before setting off; at 0 the flight starts at full speed."""
    keep_heading: bool = False
    """Hold a constant heading, rather than face along the path."""
    yaw_rate_deg: float = 0.0
    """If not 0, spin at this many degrees per second."""
    wobble: NonNegativeFloat = 1.0
    """A factor on the gusts, which move the body by centimetres and turn it by a degree or two."""
    seed: NonNegativeInt = 0
    """Draws the gusts, the cameras' gains, and all noise and faults."""
    world_seed: NonNegativeInt = 0
    """Draws the buildings and the textures."""
    rig: InstanceOf[Rig] = Field(default_factory=reference_rig, repr=False)
    exposure: PositiveFloat = 1.0
    """A factor on the brightness of all images."""
    image_noise: NonNegativeFloat = 2.0
    """The noise's standard deviation at mid grey, in grey levels."""
    moving_object: Outage | None = None
    """While this lasts, a textured board sways across a third of the first camera's view."""
    knocks: tuple[Knock, ...] = ()
    faults: Faults = Faults()
    imu: Imu | None = Imu()
    gnss: Gnss | None = None
    stale: StaleFile | None = None
    booms: Booms | None = None
    exposure_time: Annotated[float, Field(ge=0, le=0.1)] = 0.0
    """The exposure in seconds, whose motion blurs the image. The stamp is that of its middle."""
    take_off: NonNegativeFloat = 0.0
    """Stand on the ground for so long, then climb onto the path. At 0 the flight starts on it."""
    lorry: Lorry | None = None
    phases: tuple[NonNegativeFloat, ...] = ()
    """By camera, the seconds by which it exposes after the nominal times. Its stamps are true."""
    rates: tuple[Annotated[float, Field(gt=0, le=200)], ...] = ()
    """By camera, its own rate. Those that are not listed keep `rate`."""
    readout: Annotated[float, Field(ge=-0.1, le=0.1)] = 0.0
    """Seconds from the first row's exposure to the last one's, which the rig file does not show."""

    @model_validator(mode="after")
    def _cameras_exist(self) -> Self:
        outages = self.faults.blind + self.faults.dead
        named = [camera for outage in outages for camera in outage.cameras or ()]
        last = len(self.rig.cameras) - 1
        for camera in named + [knock.camera for knock in self.knocks]:
            if camera > last:
                raise ValueError(f"a fault names camera {camera}; use one from 0 to {last}")
        return self
