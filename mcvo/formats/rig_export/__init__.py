"""Exporting a rig as the files that Kalibr, OpenVINS or Basalt loads.

- Kalibr gets a second file for the IMU. Its pinhole models end at 180 degrees.
- OpenVINS needs an IMU, and gets ideal intrinsics for it. Its lenses end at 180 degrees, and it
  takes the first camera's time shift for all.
- Basalt holds one time shift, which its odometry does not apply. Its version of 2021 lacks
  pinhole-radtan8.

Crops, masks, fields of view, standard deviations and the GNSS keys are dropped, and so is
`line_delay` except for Kalibr. The tests check what each tool's reader demands in its source, and
read OpenVINS's files with OpenCV's FileStorage, as it does.
"""

from mcvo.formats.rig_export.export import Export
from mcvo.formats.rig_export.tools import export_rig

__all__ = ["Export", "export_rig"]
