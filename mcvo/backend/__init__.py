"""Keyframes adjusted in iSAM2: the recent ones with their tracks, all of them as a pose graph."""

from mcvo.backend.stage import Backend

__all__ = ["Backend"]
