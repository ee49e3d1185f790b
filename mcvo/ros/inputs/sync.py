"""The capture node's policies for grouping images into frame sets, and detection of time jumps."""

from types import SimpleNamespace
from typing import Any, Protocol

from mcvo.capture import Assembler
from mcvo.capture.stamp_filter import StampFilter
from mcvo.config import Config
from mcvo.errors import InputError
from mcvo.measurements import Frame, FrameSet
from mcvo.rig import Rig
from mcvo.ros.transport.stamps import JUMP_NS, header

_FILTER_QUEUE = 5
"""Images per camera that a message_filters synchronizer holds while it waits for a match."""


class _Policy(Protocol):
    def add(self, frame: Frame) -> list[FrameSet]: ...

    def flush(self) -> list[FrameSet]: ...

    @property
    def is_waiting(self) -> bool: ...


class Synchronizer:
    """Applies the policy of `ros.sync`, and restarts it when time jumps back on all cameras."""

    def __init__(self, rig: Rig, config: Config) -> None:
        self._rig = rig
        self._config = config
        self._policy = self._new_policy()
        self._released_ns: int | None = None
        self._backdated: list[Frame] = []
        self.restarts = 0

    def add(self, frame: Frame) -> list[FrameSet]:
        """Take an image, and return the sets that are ready."""
        t_ns = frame.t_ns + self._rig.cameras[frame.camera].time_shift_ns
        if self._released_ns is None or t_ns > self._released_ns - 2 * JUMP_NS:
            self._backdated = []
            return self._note_released(self._policy.add(frame))
        # One camera with a wrong clock is no jump: the others' images clear this list.
        self._backdated.append(frame)
        if len(self._backdated) < 2 * len(self._rig.cameras):
            return []
        backdated = self._backdated
        self._backdated = []
        self._policy = self._new_policy()
        self._released_ns = None
        self.restarts += 1
        return self._note_released(
            [ready for frame in backdated for ready in self._policy.add(frame)]
        )

    def flush(self) -> list[FrameSet]:
        """Release the sets that still wait for a camera."""
        return self._note_released(self._policy.flush())

    @property
    def is_waiting(self) -> bool:
        """Whether `flush` would release a set."""
        return self._policy.is_waiting

    def _note_released(self, frame_sets: list[FrameSet]) -> list[FrameSet]:
        if frame_sets:
            self._released_ns = frame_sets[-1].t_ns
        return frame_sets

    def _new_policy(self) -> _Policy:
        if self._config.ros.sync == "tolerant":
            return Assembler(self._rig, self._config.capture)
        return _MessageFilter(self._rig, self._config)


class _MessageFilter:
    """message_filters' synchronizers, fed with decoded images so that all policies share inputs."""

    def __init__(self, rig: Rig, config: Config) -> None:
        try:
            import message_filters
        except ImportError:
            raise InputError(
                f"ros.sync is {config.ros.sync}, which needs the package message_filters; "
                "install ros-jazzy-message-filters, or leave ros.sync at tolerant"
            ) from None
        self._rig = rig
        self._exact = config.ros.sync == "exact"
        self._inputs = [message_filters.SimpleFilter() for _ in rig.cameras]
        if self._exact:
            synchronizer = message_filters.TimeSynchronizer(self._inputs, _FILTER_QUEUE)
        else:
            slop = config.capture.tolerance_ms / 1e3
            synchronizer = message_filters.ApproximateTimeSynchronizer(
                self._inputs, _FILTER_QUEUE, slop
            )
        synchronizer.registerCallback(self._collect)
        self._ready: list[FrameSet] = []
        self._stamps = StampFilter[FrameSet]()

    def add(self, frame: Frame) -> list[FrameSet]:
        # Equal stamps would differ once each camera's own time shift is applied.
        shift_ns = self._rig.cameras[0 if self._exact else frame.camera].time_shift_ns
        t_ns = max(frame.t_ns + shift_ns, 0)
        stamped = SimpleNamespace(header=header(t_ns), t_ns=t_ns, image=frame.image)
        self._inputs[frame.camera].signalMessage(stamped)
        ready = self._ready
        self._ready = []
        return ready

    def flush(self) -> list[FrameSet]:
        return self._stamps.flush()

    @property
    def is_waiting(self) -> bool:
        return self._stamps.is_waiting

    def _collect(self, *stamped: Any) -> None:
        images = tuple(one.image for one in stamped)
        delays_ns = tuple(one.t_ns - stamped[0].t_ns for one in stamped)
        self._ready += self._stamps.add(FrameSet(stamped[0].t_ns, images, delays_ns))
