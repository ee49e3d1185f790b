"""The pose of the whole rig for every frame set, and the choice of keyframes."""

from mcvo.resection.stage import Resection

__all__ = ["Resection"]
