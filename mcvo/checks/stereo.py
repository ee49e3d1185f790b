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
    MAX_BEHIND,
    MAX_BEHIND_TURNED,
    MAX_ERROR_PX,
    EpipolarFit,
    MatchedRays,
    better_lenses,
)
from mcvo.tracking.synchronization import SIMULTANEOUS_NS

_FINE_ERROR_PX = 0.7
_NOISE_PX = 0.15
"""A smaller median error leaves no room for a better lens model."""
_MIN_MATCHES = 25
"""For each frame set."""
_MAX_BASELINE = 5.0
_AS_GOOD = 1.25


class StereoCheck:
    """Collects a few frame sets, and judges the rig's pairs by them."""

    def __init__(self, rig: Rig) -> None:
        self._rig = rig
        self._pairs = [(pair.first, pair.second) for pair in rig.pairs]
        self._sets: list[list[ImageFeatures | None]] = []
        self._matches: dict[tuple[int, int, int], Matches] = {}
        self._delays_ns: list[tuple[int, ...]] = []

    def __len__(self) -> int:
        return len(self._sets)

    def add(self, frame_set: FrameSet) -> None:
        """Take a frame set, and match its pairs."""
        for _ in self.add_slowly(frame_set):
            pass

    def add_slowly(self, frame_set: FrameSet) -> Iterator[None]:
        """`add`, with a pause after each image and each pair."""
        pictures: list[ImageFeatures | None] = [None] * len(self._rig.cameras)
        self._sets.append(pictures)
        if frame_set.delays_ns:
            self._delays_ns.append(frame_set.delays_ns)
        for index, image in enumerate(frame_set.images):
            if image is not None:
                pictures[index] = ImageFeatures.of(image, self._rig.cameras[index].mask)
                yield
        for pair in self._pairs:
            self._matched(*pair)
            yield

    def findings(self) -> Iterator[Finding]:
        """A finding for each pair, and for cameras that are one only by their images."""
        sound = set[int]()
        for first, second in self._pairs:
            yield (finding := self._judge(first, second))
            sound |= {first, second} if finding.verdict is Verdict.OK else set()
        doubtful = sorted(set(range(len(self._rig.cameras))) - sound)
        for first, second in combinations(doubtful, 2):
            if (first, second) not in self._pairs:
                yield from self._hidden_pair(first, second)

    def _judge(self, first: int, second: int) -> Finding:
        a = self._rig.cameras[first]
        b = self._rig.cameras[second]
        subject = self._subject(first, second)
        T = _between(a, b)
        if distance(T) > _MAX_BASELINE:
            return subject.problem(f"the baseline is {distance(T):.0f} m; give it in metres")
        matches = self._matched(first, second)
        if matches is None:
            return subject.note("not checked: the images have too little in common")
        rays = MatchedRays.of(matches, a, b)
        fit = rays.fit(T)
        text = f"epipolar error {fit.error_px:.2f} px in {len(matches)} matches"
        if fit.error_px > _NOISE_PX and (better := better_lenses(matches, a, b)):
            return subject.problem(
                f"{text}: the lens model is wrong; the same coefficients fit as those of a "
                f"{better[0].lens.name} lens, so correct distortion_model"
            )
        if fit.is_good and fit.error_px > _FINE_ERROR_PX:
            return subject.note(f"{text}; a new calibration would add matches and accuracy")
        if fit.is_good:
            return subject.ok(text)
        if fit.behind > MAX_BEHIND:
            text += f", {fit.behind:.0%} of them behind the cameras"
        turn = rays.best_rotation(T)
        turned = rays.fit(turn @ T)
        mistake = self._mistake(first, second, matches, turned)
        apart_ns = max((abs(d[first] - d[second]) for d in self._delays_ns), default=0)
        if not mistake and apart_ns > SIMULTANEOUS_NS:
            return subject.note(
                f"{text}, which motion may explain: the images are up to {apart_ns / 1e6:.0f} ms "
                "apart; check again with the rig at rest"
            )
        return subject.problem(f"{text}: {mistake or _cure(turn, turned)}")

    def _hidden_pair(self, first: int, second: int) -> Iterator[Finding]:
        matches = self._matched(first, second)
        if matches is None:
            return
        a = self._rig.cameras[first]
        b = self._rig.cameras[second]
        subject = self._subject(first, second)
        fit = MatchedRays.of(matches, a, b).fit(_between(a, b))
        text = "they show the same scene, though not by the calibration"
        if not fit.is_good and (mistake := self._mistake(first, second, matches)):
            yield subject.problem(f"{text}: {mistake}")
        elif fit.error_px > 10 * MAX_ERROR_PX and len(matches) > 4 * _MIN_MATCHES * len(self):
            yield subject.problem(f"{text}; check their extrinsics with `mcvo rig show`")

    def _mistake(
        self, first: int, second: int, matches: Matches, turned: EpipolarFit | None = None
    ) -> str | None:
        """The usual mistakes that would fit the matches, as far as they can be told apart.

        None is named that a `turned` camera beats: a toe-out puts far points behind the pair too.
        """
        cameras = self._rig.cameras
        a = cameras[first]
        b = cameras[second]
        rays = MatchedRays.of(matches, a, b)
        T = _between(a, b)
        fits = {
            "the transform between them is inverted (T_cn_cnm1 maps the earlier camera to the "
            "later)": rays.fit(inverse(T))
        }
        if self._rig.imu:
            text = "their extrinsics are inverted (T_cam_imu maps the IMU to the camera)"
            fits[text] = rays.fit(b.T_body_cam @ inverse(a.T_body_cam))
        for one, other in [*self._pairs, *(pair[::-1] for pair in self._pairs)]:
            c = cameras[one]
            d = cameras[other]
            text = f"the cameras are swapped: these are the images of {c.name} and {d.name}"
            fits[text] = MatchedRays.of(matches, c, d).fit(_between(c, d))
        good = {
            text: fit.error_px
            for text, fit in fits.items()
            if fit.is_good and not (turned and turned.beats(fit))
        }
        best = sorted(good, key=good.__getitem__)
        return ", or ".join(t for t in best[:2] if good[t] <= _AS_GOOD * good[best[0]]) or None

    def _matched(self, first: int, second: int) -> Matches | None:
        """The matches of all sets, if they are enough."""
        found = []
        for index, pictures in enumerate(self._sets):
            if (a := pictures[first]) and (b := pictures[second]):
                if (index, first, second) not in self._matches:
                    self._matches[index, first, second] = match(a, b)
                found.append(self._matches[index, first, second])
        rich: Sequence[Matches] = [matches for matches in found if len(matches) >= _MIN_MATCHES]
        return Matches.concatenate(rich) if rich else None

    def _subject(self, first: int, second: int) -> FindingFactory:
        return FindingFactory("Stereo", pair_name(self._rig, first, second))


def _between(first: Camera, second: Camera) -> Pose:
    return inverse(second.T_body_cam) @ first.T_body_cam


def _cure(turn: Pose, turned: EpipolarFit) -> str:
    if turned.error_px <= MAX_ERROR_PX / 2 and turned.behind < MAX_BEHIND_TURNED:
        return (
            f"one camera is turned by {np.degrees(angle(turn)):.1f} degrees from its calibration; "
            "run `mcvo calibrate rig`"
        )
    return (
        "the calibration does not fit these images; check the lens model, the intrinsics and the "
        "order of the cameras, and that both expose at the same moment"
    )
