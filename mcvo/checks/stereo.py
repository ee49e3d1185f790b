"""Whether each pair's calibration fits its images, and if not, which mistake would explain that."""

from collections.abc import Iterator, Sequence
from itertools import combinations

import numpy as np

from mcvo.checks.findings import Finding, FindingFactory, Verdict, pair_name
from mcvo.core.arrays import Pose
from mcvo.geometry.matching import ImageFeatures, Matches, match
from mcvo.geometry.poses import angle, distance, inverse
from mcvo.measurements import FrameSet
from mcvo.rig import Camera, Rig
from mcvo.rig.stereo_fit import (
    MAX_BEHIND_SHARE,
    MAX_BEHIND_SHARE_AFTER_ROTATION,
    MAX_ERROR_PX,
    EpipolarFit,
    MatchedRays,
    better_lenses,
)
from mcvo.tracking.synchronization import SIMULTANEOUS_NS

_FINE_ERROR_PX = 0.7
"""Pixels. A fit that passes with a larger median epipolar error gets a note to recalibrate."""
_NOISE_PX = 0.15
"""Pixels. A smaller median error leaves no room for a better lens model."""
_MIN_MATCHES = 25
"""The fewest matches for a frame set to count; fewer may be chance."""
_MAX_BASELINE = 5.0
"""Metres. A longer baseline is taken to be in another unit, such as millimetres."""
_RUNNER_UP_RATIO = 1.25
"""The ratio to the best explanation's error within which a second explanation is named too."""


class StereoCheck:
    """Collects a few frame sets, and tests the rig's pairs against them."""

    def __init__(self, rig: Rig) -> None:
        self._rig = rig
        self._pairs = [(pair.first, pair.second) for pair in rig.pairs]
        self._sets: list[list[ImageFeatures | None]] = []
        self._matches: dict[tuple[int, int, int], Matches] = {}
        self._delays_ns: list[tuple[int, ...]] = []

    def __len__(self) -> int:
        return len(self._sets)

    def add(self, frame_set: FrameSet) -> None:
        """Add a frame set, and match its pairs."""
        for _ in self.add_incrementally(frame_set):
            pass

    def add_incrementally(self, frame_set: FrameSet) -> Iterator[None]:
        """Do the work of `add` as a generator that pauses after each image and each pair."""
        features: list[ImageFeatures | None] = [None] * len(self._rig.cameras)
        self._sets.append(features)
        if frame_set.delays_ns:
            self._delays_ns.append(frame_set.delays_ns)
        for index, image in enumerate(frame_set.images):
            if image is not None:
                features[index] = ImageFeatures.of(image, self._rig.cameras[index].mask)
                yield
        for pair in self._pairs:
            self._matched(*pair)
            yield

    def findings(self) -> Iterator[Finding]:
        """Yield a finding for each pair, and for cameras that only their images show to be one."""
        valid = set[int]()
        for first, second in self._pairs:
            finding = self._check_pair(first, second)
            yield finding
            if finding.verdict is Verdict.OK:
                valid |= {first, second}
        unconfirmed = sorted(set(range(len(self._rig.cameras))) - valid)
        for first, second in combinations(unconfirmed, 2):
            if (first, second) not in self._pairs:
                yield from self._check_undeclared_pair(first, second)

    def _check_pair(self, first: int, second: int) -> Finding:
        a = self._rig.cameras[first]
        b = self._rig.cameras[second]
        report = self._factory(first, second)
        T = _relative_pose(a, b)
        if distance(T) > _MAX_BASELINE:
            return report.problem(f"the baseline is {distance(T):.0f} m; give it in metres")
        matches = self._matched(first, second)
        if matches is None:
            return report.note("not checked: the images have too little in common")
        rays = MatchedRays.of(matches, a, b)
        fit = rays.fit(T)
        text = f"epipolar error {fit.error_px:.2f} px in {len(matches)} matches"
        if fit.error_px > _NOISE_PX:
            better = better_lenses(matches, a, b)
            if better:
                return report.problem(
                    f"{text}: the lens model is wrong; the same coefficients fit as those of a "
                    f"{better[0].lens.name} lens, so correct distortion_model"
                )
        if fit.is_good and fit.error_px > _FINE_ERROR_PX:
            return report.note(f"{text}; a new calibration would add matches and accuracy")
        if fit.is_good:
            return report.ok(text)
        if fit.behind > MAX_BEHIND_SHARE:
            text += f", {fit.behind:.0%} of them behind the cameras"
        rotation = rays.best_rotation(T)
        rotated_fit = rays.fit(rotation @ T)
        mistake = self._diagnose(first, second, matches, rotated_fit)
        apart_ns = max((abs(d[first] - d[second]) for d in self._delays_ns), default=0)
        if not mistake and apart_ns > SIMULTANEOUS_NS:
            return report.note(
                f"{text}, which motion may explain: the images are up to {apart_ns / 1e6:.0f} ms "
                "apart; check again with the rig at rest"
            )
        return report.problem(f"{text}: {mistake or _advice(rotation, rotated_fit)}")

    def _check_undeclared_pair(self, first: int, second: int) -> Iterator[Finding]:
        """Yield a problem if two cameras show one scene although the calibration denies it."""
        matches = self._matched(first, second)
        if matches is None:
            return
        a = self._rig.cameras[first]
        b = self._rig.cameras[second]
        report = self._factory(first, second)
        fit = MatchedRays.of(matches, a, b).fit(_relative_pose(a, b))
        text = "they show the same scene, though not by the calibration"
        mistake = None if fit.is_good else self._diagnose(first, second, matches)
        if mistake:
            yield report.problem(f"{text}: {mistake}")
        elif fit.error_px > 10 * MAX_ERROR_PX and len(matches) > 4 * _MIN_MATCHES * len(self):
            yield report.problem(f"{text}; check their extrinsics with `mcvo rig show`")

    def _diagnose(
        self, first: int, second: int, matches: Matches, rotated_fit: EpipolarFit | None = None
    ) -> str | None:
        """Name the usual mistakes that would fit the matches, as far as they can be told apart.

        None is named that fits worse than `rotated_fit`, the fit with one camera rotated: a toe-out
        puts far points behind the pair too.
        """
        cameras = self._rig.cameras
        a = cameras[first]
        b = cameras[second]
        rays = MatchedRays.of(matches, a, b)
        T = _relative_pose(a, b)
        text = (
            "the transform between them is inverted (T_cn_cnm1 maps the earlier camera to the "
            "later)"
        )
        fits = {text: rays.fit(inverse(T))}
        if self._rig.imu:
            text = "their extrinsics are inverted (T_cam_imu maps the IMU to the camera)"
            fits[text] = rays.fit(b.T_body_cam @ inverse(a.T_body_cam))
        for one, other in [*self._pairs, *(pair[::-1] for pair in self._pairs)]:
            c = cameras[one]
            d = cameras[other]
            text = f"the cameras are swapped: these are the images of {c.name} and {d.name}"
            fits[text] = MatchedRays.of(matches, c, d).fit(_relative_pose(c, d))
        good = {
            text: fit.error_px
            for text, fit in fits.items()
            if fit.is_good and not (rotated_fit and rotated_fit.beats(fit))
        }
        best = sorted(good, key=good.__getitem__)
        named = [text for text in best[:2] if good[text] <= _RUNNER_UP_RATIO * good[best[0]]]
        return ", or ".join(named) or None

    def _matched(self, first: int, second: int) -> Matches | None:
        """Return the matches of all sets that have enough, or None. Each set is matched once."""
        found = []
        for index, features in enumerate(self._sets):
            a = features[first]
            b = features[second]
            if a and b:
                if (index, first, second) not in self._matches:
                    self._matches[index, first, second] = match(a, b)
                found.append(self._matches[index, first, second])
        sufficient: Sequence[Matches] = [
            matches for matches in found if len(matches) >= _MIN_MATCHES
        ]
        return Matches.concatenate(sufficient) if sufficient else None

    def _factory(self, first: int, second: int) -> FindingFactory:
        return FindingFactory("Stereo", pair_name(self._rig, first, second))


def _relative_pose(first: Camera, second: Camera) -> Pose:
    """Return `T_second_first`."""
    return inverse(second.T_body_cam) @ first.T_body_cam


def _advice(rotation: Pose, rotated_fit: EpipolarFit) -> str:
    if (
        rotated_fit.error_px <= MAX_ERROR_PX / 2
        and rotated_fit.behind < MAX_BEHIND_SHARE_AFTER_ROTATION
    ):
        return (
            f"one camera is turned by {np.degrees(angle(rotation)):.1f} degrees from its "
            "calibration; run `mcvo calibrate rig`"
        )
    return (
        "the calibration does not fit these images; check the lens model, the intrinsics and the "
        "order of the cameras, and that both expose at the same moment"
    )
