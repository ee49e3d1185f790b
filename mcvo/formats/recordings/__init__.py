"""Bags and data set folders as streams of measurements."""

from mcvo.formats.recordings.opening import open_recording, read_frames
from mcvo.formats.recordings.recording import Recording

__all__ = ["Recording", "open_recording", "read_frames"]
