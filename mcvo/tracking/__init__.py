"""Corners, followed from image to image and matched between the cameras of a pair."""

from mcvo.tracking.tracker import Tracker

__all__ = ["Tracker"]
