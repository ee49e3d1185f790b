"""Cameras that capture opens itself: V4L2 devices, GStreamer pipelines and video files."""

import shlex
import shutil
import subprocess
import time
from collections import deque
from collections.abc import Callable, Iterator
from pathlib import Path
from threading import Event, Thread

import cv2
import numpy as np
from rclpy.node import Node

from mcvo.core.arrays import Image
from mcvo.errors import InputError
from mcvo.measurements import Frame
from mcvo.rig import Camera, Rig
from mcvo.ros import DEVICE_SEPARATOR
from mcvo.ros.outputs.diagnostics import RateMeter

_GST_LAUNCH = "gst-launch-1.0"
_QUEUED_IMAGES = 4
"""Images queued per camera. Few, so that a slow node drops old images rather than lags."""
_RETRY_S = 1.0
"""Seconds between attempts to open a camera that has failed."""
_LEAD_IN_NS = 500_000_000
"""Nanoseconds until video files start playing, which leaves time to open all of them."""

_Images = Iterator[tuple[int, Image]]
"""Images, each with the time of its exposure on the monotonic clock, in nanoseconds."""


class Devices:
    """One `Device` per camera. Threads read them, and `callback` runs in the node's executor."""

    def __init__(self, node: Node, rig: Rig, names: str, callback: Callable[[Frame], None]) -> None:
        sources = [name.strip() for name in names.split(DEVICE_SEPARATOR)]
        if len(sources) != len(rig.cameras):
            raise InputError(
                f"ros.devices names {len(sources)} sources for {len(rig.cameras)} cameras; "
                f"give one for each, joined by {DEVICE_SEPARATOR!r}"
            )
        self._node = node
        self._callback = callback
        self._image_ready = node.create_guard_condition(self._deliver)
        self._offset_ns: int | None = None
        self.cameras = [
            Device(source, camera, self._image_ready.trigger)
            for source, camera in zip(sources, rig.cameras, strict=True)
        ]

    def start(self) -> None:
        """Start reading, unless already started. Videos all start at the same moment."""
        if self._offset_ns is None:
            # The offset is fixed, so that setting the system clock in flight moves no stamp.
            self._offset_ns = self._node.get_clock().now().nanoseconds - time.monotonic_ns()
            start_ns = time.monotonic_ns() + _LEAD_IN_NS
            for device in self.cameras:
                device.start(start_ns)

    def close(self) -> None:
        """End the threads and the pipelines."""
        for device in self.cameras:
            device.stop()

    def _deliver(self) -> None:
        """Pass all queued images to the callback, oldest first."""
        while any(device.queue for device in self.cameras):
            heads = [(d.queue[0][0], i) for i, d in enumerate(self.cameras) if d.queue]
            _, index = min(heads)
            t_ns, image = self.cameras[index].queue.popleft()
            self._callback(Frame(t_ns + (self._offset_ns or 0), index, image))


class Device:
    """Reads one source into a short queue, and opens a camera again whenever it fails."""

    def __init__(self, source: str, camera: Camera, notify: Callable[[], None]) -> None:
        self._source = source
        self._camera = camera
        self._notify = notify
        self._is_pipeline = "!" in source and not Path(source).exists()
        self._is_video = not self._is_pipeline and not source.startswith("/dev/")
        if self._is_pipeline and not shutil.which(_GST_LAUNCH):
            raise InputError(f"{source!r} needs {_GST_LAUNCH}; install gstreamer1.0-tools")
        if self._is_video and not Path(source).is_file():
            raise InputError(f"{source} is no video file, /dev/video device or GStreamer pipeline")
        self.queue: deque[tuple[int, Image]] = deque(maxlen=_QUEUED_IMAGES)
        self.received = RateMeter()
        self.dropped = RateMeter()
        self._fault = ""
        self._stopping = Event()
        self._thread: Thread | None = None
        self._process: subprocess.Popen[bytes] | None = None

    @property
    def has_problem(self) -> bool:
        """Whether images are missing."""
        return not self.received.is_recent

    def describe(self) -> str:
        """Describe the image rate, or why no image arrives."""
        state = self._fault if self.has_problem and self._fault else self.received.describe()
        return f"{self._source}: {state}"

    def start(self, start_ns: int) -> None:
        """Start the reading thread. A video plays from `start_ns`, on the monotonic clock."""
        self._thread = Thread(target=self._run, args=(start_ns,), daemon=True)
        self._thread.start()

    def stop(self) -> None:
        """Stop reading."""
        self._stopping.set()
        if self._process:
            self._process.kill()
        if self._thread:
            self._thread.join(2.0)

    def _run(self, start_ns: int) -> None:
        while not self._stopping.is_set():
            try:
                if self._is_pipeline:
                    images = self._read_gstreamer()
                else:
                    images = self._read_opencv(start_ns)
                for t_ns, image in images:
                    self._camera.check_size(image)
                    if len(self.queue) == _QUEUED_IMAGES:
                        self.dropped.count()
                    self.queue.append((t_ns, image))
                    self.received.count()
                    self._notify()
                self._fault = f"ended after {self.received.total} images"
            except (ValueError, OSError, InputError, cv2.error) as error:
                self._fault = " ".join(str(error).split())
            if self._is_video:
                return
            self._stopping.wait(_RETRY_S)

    def _read_opencv(self, start_ns: int) -> _Images:
        """Yield the images of a V4L2 device, or those of a video file at its own pace."""
        video = cv2.VideoCapture(self._source, cv2.CAP_ANY if self._is_video else cv2.CAP_V4L2)
        try:
            if not video.isOpened():
                raise InputError("cannot be opened")
            if not self._is_video:
                video.set(cv2.CAP_PROP_FRAME_WIDTH, self._camera.width)
                video.set(cv2.CAP_PROP_FRAME_HEIGHT, self._camera.height)
            while not self._stopping.is_set():
                has_image, image = video.read()
                if not has_image:
                    break
                t_ns = round(video.get(cv2.CAP_PROP_POS_MSEC) * 1e6)
                now_ns = time.monotonic_ns()
                if self._is_video:
                    t_ns += start_ns
                    self._stopping.wait((t_ns - now_ns) / 1e9)
                elif not 0 <= now_ns - t_ns < 10**9:  # Most drivers stamp by the monotonic clock.
                    t_ns = now_ns
                grey = image if image.ndim == 2 else cv2.cvtColor(image, cv2.COLOR_BGR2GRAY)
                yield t_ns, np.asarray(grey, np.uint8)
        finally:
            video.release()

    def _read_gstreamer(self) -> _Images:
        """Yield images from a gst-launch process, since OpenCV's wheels lack GStreamer."""
        width = self._camera.width
        height = self._camera.height
        step = -(-width // 4) * 4  # GStreamer pads each row to a multiple of 4 bytes.
        source = self._source.rpartition("!")[0] if "appsink" in self._source else self._source
        grey = f"video/x-raw,format=GRAY8,width={width},height={height}"
        command = [_GST_LAUNCH, "-q", *shlex.split(f"{source} ! videoconvert ! {grey} ! fdsink")]
        with subprocess.Popen(command, stdout=subprocess.PIPE) as self._process:
            assert self._process.stdout
            while True:
                data = self._process.stdout.read(step * height)
                if len(data) != step * height:
                    break
                rows = np.frombuffer(data, np.uint8).reshape(height, step)
                yield time.monotonic_ns(), rows[:, :width].copy()
        if self._process.returncode:
            raise InputError(f"the pipeline failed, or does not give {width} x {height} images")
