"""Decode H.264, H.265 and other video packets to grey images, with PyAV."""

import re
from typing import Any

import numpy as np

from mcvo.core.arrays import Image
from mcvo.errors import InputError
from mcvo.formats.limits import MAX_IMAGE_PIXELS

_CODECS = {"h264": r"[hx]\.?264|\bavc", "hevc": r"[hx]\.?265|hevc", "av1": "av1", "vp9": "vp9"}
"""FFmpeg's decoders, by the names that codecs and their encoders go by."""
_MAX_PENDING_STAMPS = 64
"""The most stamps kept for packets that are not decoded yet. Codecs reorder at most 16."""
_MAX_PACKETS_WITHOUT_PICTURE = 300
"""The packets after which a stream that has had no keyframe is reported as undecodable."""


def codec_of(message: Any) -> str | None:
    """Return the codec of a video packet, or None for a message that holds a whole image."""
    is_packet = hasattr(message, "pts") or not hasattr(message, "header")
    if hasattr(message, "step"):
        return None
    stated_format = str(getattr(message, "format", None) or getattr(message, "encoding", ""))
    for codec, pattern in _CODECS.items():
        if re.search(pattern, stated_format.lower()):
            return codec
    if is_packet and "jpeg" not in stated_format.lower():
        raise InputError(f"the video codec {stated_format!r} is not supported; use H.264 or H.265")
    return None


class VideoDecoder:
    """Decodes one stream. Pictures may come out later than their packets, and reordered."""

    def __init__(self, codec: str) -> None:
        import av  # Slow to import, and most recordings have no video.

        self.codec = codec
        self._av = av
        self._context: Any = av.CodecContext.create(codec, "r")
        self._context.options = {"max_pixels": str(MAX_IMAGE_PIXELS)}
        self._context.thread_count = 1  # Threads would delay each picture.
        self._stamps_ns: dict[int, int] = {}
        self._packet_count = 0
        self._has_keyframe = False

    def decode(self, data: bytes, t_ns: int) -> list[tuple[int, Image]]:
        """Return the stamped pictures that a packet completes: none before a keyframe."""
        if not data:
            return []
        self._packet_count += 1
        self._stamps_ns[self._packet_count] = t_ns
        self._stamps_ns.pop(self._packet_count - _MAX_PENDING_STAMPS, None)
        packet = self._av.Packet(data)
        packet.pts = self._packet_count
        pictures = self._decode_packet(packet)
        if not self._has_keyframe and self._packet_count > _MAX_PACKETS_WITHOUT_PICTURE:
            raise self._no_keyframe()
        return pictures

    def flush(self) -> list[tuple[int, Image]]:
        """Return the pictures that the decoder still holds at the end of the stream."""
        pictures = self._decode_packet(None)
        if not self._has_keyframe:
            raise self._no_keyframe()
        return pictures

    def _no_keyframe(self) -> InputError:
        return InputError(
            f"{self._packet_count} {self.codec} packets hold no keyframe that decodes"
        )

    def _decode_packet(self, packet: Any) -> list[tuple[int, Image]]:
        try:
            frames = self._context.decode(packet)
        except self._av.FFmpegError as error:
            if not self._has_keyframe:
                return []  # A recording may begin anywhere in a stream.
            raise InputError(f"a {self.codec} packet is damaged") from error
        pictures = []
        for frame in frames:
            # With intra refresh there are no keyframes, and H.264's decoder waits by itself.
            self._has_keyframe |= frame.key_frame or self.codec == "h264"
            t_ns = self._stamps_ns.pop(frame.pts, None)
            if self._has_keyframe and t_ns is not None and not frame.is_corrupt:
                pictures.append((t_ns, np.ascontiguousarray(frame.to_ndarray(format="gray"))))
        return pictures
