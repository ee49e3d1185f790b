"""Read the calibration files of many tools, and write a Kalibr camchain."""

from mcvo.formats.rigs.camchain import write_camchain
from mcvo.formats.rigs.loading import load_rig

__all__ = ["load_rig", "write_camchain"]
