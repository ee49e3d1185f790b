"""The three MAVLink messages that mcvo sends, and the two that it reads."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from pymavlink.dialects.v20 import common as mavlink

from mcvo.autopilot.mount import BaseOdometry
from mcvo.core.arrays import Floats
from mcvo.formats.transforms import quaternion

_FRD_SIGNS = np.array([1.0, -1.0, -1.0])
"""From forward-left-up to forward-right-down axes: a rotation of 180 degrees about x."""
_T_FRD_FLU = np.diag([*_FRD_SIGNS, 1.0])
_SIGNS = np.tile(_FRD_SIGNS, 2)
_UPPER_TRIANGLE = np.triu_indices(6)
_WANTED_HEADER = re.compile(
    rb"\xfd[\x01-\x20][\x00\x01].{4}[\x00\x6f]\x00\x00|\xfe[\x09\x10].{3}[\x00\x6f]", re.DOTALL
)
"""Matches the header of HEARTBEAT (0) or TIMESYNC (111), in MAVLink 2 or 1."""
_V2_HEADER_BYTES = 10
"""The length of a MAVLink 2 header."""
_CHECKSUM_BYTES = 2
"""The length of the checksum that follows the payload."""
_SIGNATURE_BYTES = 13
"""The length of the signature that ends a signed MAVLink 2 packet."""


@dataclass(frozen=True)
class Heartbeat:
    """A HEARTBEAT of an autopilot, and not of a ground station or another component."""

    system_id: int


@dataclass(frozen=True)
class TimeRequest:
    """A TIMESYNC that asks for our time."""

    ts1: int


class Encoder:
    """Makes MAVLink 2 packets, numbered in sequence, from the VIO component of a system."""

    def __init__(self, system_id: int) -> None:
        self._codec = mavlink.MAVLink(None, system_id, mavlink.MAV_COMP_ID_VISUAL_INERTIAL_ODOMETRY)

    def odometry(self, odometry: BaseOdometry, t_ns: int, resets: int, quality: int) -> bytes:
        """Encode ODOMETRY, with the pose in LOCAL_FRD and the twist in BODY_FRD."""
        T = _T_FRD_FLU @ odometry.T_odom_base @ _T_FRD_FLU
        x, y, z = T[:3, 3].tolist()
        vx, vy, vz, rollspeed, pitchspeed, yawspeed = (_SIGNS * odometry.twist).tolist()
        message = self._codec.odometry_encode(
            time_usec=t_ns // 1000,
            frame_id=mavlink.MAV_FRAME_LOCAL_FRD,
            child_frame_id=mavlink.MAV_FRAME_BODY_FRD,
            x=x,
            y=y,
            z=z,
            q=np.roll(quaternion(T), 1).tolist(),
            vx=vx,
            vy=vy,
            vz=vz,
            rollspeed=rollspeed,
            pitchspeed=pitchspeed,
            yawspeed=yawspeed,
            pose_covariance=_frd_triangle(odometry.pose_covariance),
            velocity_covariance=_frd_triangle(odometry.twist_covariance),
            reset_counter=resets,
            estimator_type=mavlink.MAV_ESTIMATOR_TYPE_VIO,
            quality=quality,
        )
        return self._pack(message)

    def heartbeat(self, has_begun: bool, is_streaming: bool) -> bytes:
        """Encode HEARTBEAT: STANDBY before the first pose, then ACTIVE, or CRITICAL in a pause."""
        idle = mavlink.MAV_STATE_CRITICAL if has_begun else mavlink.MAV_STATE_STANDBY
        message = self._codec.heartbeat_encode(
            type=mavlink.MAV_TYPE_ONBOARD_CONTROLLER,
            autopilot=mavlink.MAV_AUTOPILOT_INVALID,
            base_mode=0,
            custom_mode=0,
            system_status=mavlink.MAV_STATE_ACTIVE if is_streaming else idle,
        )
        return self._pack(message)

    def time_answer(self, request: TimeRequest, now_ns: int) -> bytes:
        """Encode the TIMESYNC that answers a request."""
        return self._pack(self._codec.timesync_encode(tc1=now_ns, ts1=request.ts1))

    def _pack(self, message: Any) -> bytes:
        packet = bytes(message.pack(self._codec))
        self._codec.seq = (self._codec.seq + 1) % 256
        return packet


class Decoder:
    """Finds the wanted packets by their headers, as decoding all telemetry would cost much CPU."""

    def __init__(self) -> None:
        self._codec = mavlink.MAVLink(None)
        self._rest = b""

    def read(self, data: bytes) -> list[Heartbeat | TimeRequest]:
        """Return the wanted messages that these bytes complete. Damaged ones are skipped."""
        found: list[Heartbeat | TimeRequest] = []
        for message in self._messages(self._rest + data):
            if message.get_type() == "TIMESYNC":
                if message.tc1 == 0:
                    found.append(TimeRequest(message.ts1))
            elif message.autopilot != mavlink.MAV_AUTOPILOT_INVALID:
                found.append(Heartbeat(message.get_srcSystem()))
        return found

    def _messages(self, data: bytes) -> Iterator[Any]:
        start = 0
        while header := _WANTED_HEADER.search(data, start):
            end = header.end() + header[0][1] + _CHECKSUM_BYTES
            if len(header[0]) == _V2_HEADER_BYTES and header[0][2]:
                end += _SIGNATURE_BYTES
            if end > len(data):
                self._rest = data[header.start() :]
                return
            try:
                message = self._codec.decode(bytearray(data[header.start() : end]))
            except mavlink.MAVError:
                start = header.start() + 1
            else:
                start = end
                yield message
        self._rest = data[max(start, len(data) - _V2_HEADER_BYTES) :]


def _frd_triangle(covariance: Floats) -> list[float]:
    """Convert a covariance (6, 6) to FRD axes, and return its upper triangle row by row."""
    return list((covariance * np.outer(_SIGNS, _SIGNS))[_UPPER_TRIANGLE])
