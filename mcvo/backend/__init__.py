"""Keyframes adjusted: the recent ones with tracks and calibration, and all as a pose graph."""

from mcvo.backend.stage import Backend

__all__ = ["Backend"]
