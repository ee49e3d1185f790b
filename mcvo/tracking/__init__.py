"""The tracking stage: track corners from image to image, and match them across stereo pairs."""

from mcvo.tracking.tracker import Tracker

__all__ = ["Tracker"]
