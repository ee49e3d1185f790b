"""Poses and fixes of a GNSS unit as observations of the keyframes (Schneider 2014, 2.4)."""

from mcvo.backend.gnss.georeference import Georeference

__all__ = ["Georeference"]
