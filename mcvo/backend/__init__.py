"""The backend: a sliding window over the recent keyframes, and a pose graph of all."""

from mcvo.backend.stage import Backend

__all__ = ["Backend"]
