"""Exporting a rig as the files that Kalibr, OpenVINS or Basalt loads."""

from mcvo.formats.rig_export.export import Export
from mcvo.formats.rig_export.tools import export_rig

__all__ = ["Export", "export_rig"]
