"""Estimate the pose of the whole rig for every frame set, and select keyframes."""

from mcvo.resection.stage import Resection

__all__ = ["Resection"]
