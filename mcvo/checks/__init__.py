"""What is wrong with a recording or its calibration, and where.

Each check gives `ok`, a note (odd but harmless, or undecidable from the data) or a problem. Without
a calibration, only stamps and exposure are checked. These are problems:

- Rate: a camera that is silent, stops, or is 10 % off the rate of a trigger that it shares; an IMU
  under 45 Hz.
- Drops: more than 3 % of a sensor's data missing, and more than two stamps.
- Jitter: stamps that scatter by more than 2 ms.
- Offset: a camera or an IMU on another clock. Cameras more than 3 ms apart get a note.
- Overlap: several cameras with neither a common view nor an IMU. Thin overlap gets a note.
- Image size: another shape than the calibration's. Scaled images get a warning.
- Exposure: an image that is 60 % saturated, nowhere above grey level 24, or within 12 levels.
- Stereo: a median epipolar error over 1 px (of at most a megapixel image), or a fifth of the points
  behind the cameras. The matches are found without the calibration. Swapped cameras, inverted
  transforms and a rotated camera are tried as causes. A pair without a trigger is tested in full
  only at rest. Without an IMU, the lack of a pair is a problem too.
- Mount: a pair whose own motion puts it 1.5 degrees or 10 cm from its calibrated pose against
  another pair, or differs by 10 % in scale; a single camera whose tracks do not fit that motion.
- Time offset: IMU stamps more than 5 ms from the cameras'. Up to 0.3 s is measured.
- Agreement: gyroscope axes 3 degrees off, wrong units, clipping, or an accelerometer that
  contradicts vision.

The measured noise is never a problem, and gets a note from three times the rig file's. With a
single pair, an error that moves points only along their epipolar curves passes: a wrong baseline,
or on narrow lenses a slight toe-in, which `mcvo run` finds once the rig moves.
"""

from mcvo.checks.findings import Finding, Verdict
from mcvo.checks.inspector import Inspector, inspect

__all__ = ["Finding", "Inspector", "Verdict", "inspect"]
