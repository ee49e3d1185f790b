"""Which cameras share a view by the calibration, and what gives the scale where none do."""

from collections.abc import Iterator

from mcvo.checks.findings import Finding, FindingFactory, pair_name
from mcvo.rig import Rig
from mcvo.rig.rig import MIN_OVERLAP

_NO_PAIR = "the calibration has no two cameras that share a view"


def check_overlap(rig: Rig) -> Iterator[Finding]:
    """Yield a finding for each thin overlap and each camera without a partner."""
    if not rig.pairs and rig.imu:
        yield FindingFactory("Overlap", "rig").note(
            f"{_NO_PAIR}; the IMU gives the scale, once the rig moves and changes its speed"
        )
    elif not rig.pairs and rig.has_baseline:
        yield FindingFactory("Stereo", "rig").problem(
            f"{_NO_PAIR}, and no IMU, so only turns or GNSS give the scale; "
            "if the cameras do share a view, see `mcvo rig show`"
        )
    elif not rig.pairs:
        yield FindingFactory("Overlap", "rig").note(
            f"{_NO_PAIR}, and no IMU; only GNSS gives the scale"
        )
    for pair in rig.pairs:
        if pair.overlap < MIN_OVERLAP:
            report = FindingFactory("Overlap", pair_name(rig, pair.first, pair.second))
            yield report.note(f"they share only {pair.overlap:.0%} of a view")
    for group in rig.groups:
        if rig.pairs and len(group) == 1:
            report = FindingFactory("Overlap", rig.cameras[group[0]].name)
            yield report.note("it has no partner, so its points are intersected over time")
