"""Lens models, cameras, and the rig that holds them."""

from mcvo.rig.camera import Camera, CameraSigmas
from mcvo.rig.lens import Lens
from mcvo.rig.rig import ImuModel, Rig, StereoPair

__all__ = ["Camera", "CameraSigmas", "ImuModel", "Lens", "Rig", "StereoPair"]
