from dataclasses import replace

import numpy as np
import pytest

from mcvo.geometry.poses import exp
from mcvo.measurements import Frame, GnssFix, GnssPose, ImuSample
from mcvo.simulation import reference_rig


@pytest.fixture(scope="session")
def rig():
    """A stereo pair with an IMU, and images of 48 x 32 pixels."""
    rig = reference_rig(2)
    return replace(rig, cameras=tuple(replace(c, width=48, height=32) for c in rig.cameras))


@pytest.fixture(scope="session")
def measurements():
    """Two seconds of each kind of measurement at 10 Hz, in order of arrival."""
    rng = np.random.default_rng(0)
    stream = []
    for i in range(20):
        t_ns = 1_700_000_000_123_456_789 + i * 10**8
        stream += [
            ImuSample(t_ns, rng.normal(size=3), rng.normal(size=3)),
            GnssPose(t_ns, exp(rng.normal(size=6)), np.diag(rng.uniform(0.1, 1, 6))),
            GnssFix(t_ns, 50.7, 7.1 + 1e-6 * i, 110.0, np.diag([1.0, 2.0, 3.0]), 2),
            *(Frame(t_ns, c, rng.integers(0, 256, (32, 48), np.uint8)) for c in range(2)),
        ]
    return stream
