from dataclasses import replace
from html.parser import HTMLParser

import numpy as np
import pytest

from mcvo.geometry.poses import exp
from mcvo.geometry.trajectory import Trajectory
from mcvo.measurements import FrameSet
from mcvo.report import charts, run_report
from mcvo.report.accuracy import run_evaluations
from mcvo.report.georeference import outages
from mcvo.result import GnssLog, Result, Snapshot, State


class Page(HTMLParser):
    def __init__(self, markup):
        super().__init__()
        self.tags = []
        self.links = []
        self.text = ""
        self.feed(markup.encode().decode())

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data + "|"


def circle(count):
    angles = np.linspace(0, 2 * np.pi, count)
    poses = np.tile(np.eye(4), (count, 1, 1))
    poses[:, :2, 3] = 20 * np.column_stack([np.cos(angles), np.sin(angles)])
    return Trajectory(10**18 + 10**8 * np.arange(count), poses)


def result_of(path, **changes):
    count = len(path)
    covariances = np.tile(1e-4 * np.eye(6), (count, 1, 1))
    points = np.random.default_rng(0).normal(size=(3 * count, 4))
    points[:, 3] = points[:, 3].clip(0)
    keyframes = Trajectory(path.t_ns[::5], path.poses[::5])
    states = (State.TRACKING,) * count
    result = Result(
        online=path,
        online_covariances=covariances,
        smoothed=path,
        smoothed_covariances=covariances,
        states=states,
        keyframes=keyframes,
        points=points,
    )
    return replace(result, **{"cpu_ms": {"tracking": np.full(count, 12.5)}, **changes})


def test_a_long_georeferenced_run_fills_every_section_and_loads_nothing():
    truth = circle(30_000)
    estimate = Trajectory(truth.t_ns, exp([0, 0, 0, 0.25, 0, 0]) @ truth.poses)
    received = np.r_[0:1000, 1199:30_000]
    snapshot = Snapshot(
        FrameSet(10**18, (np.zeros((48, 64), np.uint8), None, np.zeros((900, 1200), np.uint8))),
        cameras=np.array([0, 0, 2]),
        ids=np.array([7, 8, 7]),
        pixels=np.full((3, 2), 20.0),
        flow=np.array([[1, 2], [np.nan, np.nan], [0, 0]]),
    )
    result = result_of(
        estimate,
        states=(State.LOST,) * 3000 + (State.TRACKING,) * 27_000,
        loops=((0, 5999),),
        gnss=GnssLog(truth.t_ns[received], truth.positions[received], received % 10_000 != 5),
        georeferenced_ns=10**18,
        origin=(50.7, 7.1, 110.0),
        snapshots=(snapshot,),
    )
    markup = run_report(result, truth)
    page = Page(markup)
    for expected in (
        "90.0 %",
        "online|0.0 mm",
        "online, not aligned|25.0 cm",
        "rejected: 3. Outages: 1.",
        "99.9 s|20.0 s|1.4 cm",
        "Camera 0: 2 tracks, 1 in stereo",
        "Camera 1 gave no image",
        "tracking|12.5 ms",
    ):
        assert expected in page.text
    assert len(page.links) == 9
    assert all(link.startswith("data:image/") for link in page.links)
    assert len(markup) < 2e6


@pytest.mark.filterwarnings("error::RuntimeWarning", "error::UserWarning")
@pytest.mark.parametrize(("count", "expected"), [(0, "No pose was estimated"), (1, "of 1 sets")])
def test_a_run_with_one_pose_or_none_still_has_a_page(count, expected):
    result = result_of(circle(count), georeferenced_ns=10**18)
    assert expected in Page(run_report(result, circle(5))).text


def test_names_are_escaped_and_a_truth_with_no_common_time_gives_a_warning():
    name = '<script>"a" & $\\b{$</script>'
    result = result_of(circle(20), warnings=(name,), cpu_ms={name: np.ones(20)})
    truth = Trajectory(np.arange(20), circle(20).poses)
    page = Page(run_report(result, truth, title=f"{name} caf\udce9"))
    assert "script" not in page.tags
    assert page.text.count(name) == 4
    assert "no time in common" in page.text


@pytest.mark.parametrize("localized", [False, True])
def test_frame_sets_before_the_start_or_before_localization_are_not_evaluated(localized):
    truth = circle(40)
    estimate = Trajectory(truth.t_ns, truth.poses[np.arange(40).clip(10)])
    result = result_of(estimate, states=(State.STARTING,) * 10 + (State.TRACKING,) * 30)
    if localized:
        poses = np.concatenate([exp([0, 0, 1, 5, 0, 0]) @ estimate.poses[:15], estimate.poses[15:]])
        result = replace(
            result, online=Trajectory(estimate.t_ns, poses), localized_ns=estimate.t_ns[15]
        )
    evaluations, _ = run_evaluations(result, truth)
    assert len(evaluations["smoothed"].errors) == 30
    assert len(evaluations["online"].errors) == (25 if localized else 30)
    assert max(evaluation.rmse for evaluation in evaluations.values()) < 1e-6


def test_a_run_that_never_started_has_no_errors_and_says_so():
    result = result_of(circle(20), states=(State.STARTING,) * 20)
    assert "the odometry never started" in Page(run_report(result, circle(20))).text


def test_the_plan_of_an_optical_frame_is_x_against_z():
    level = circle(50).positions
    assert charts.Plane.fitting(level).axes == (0, 1)
    assert charts.Plane.fitting(level[:, [0, 2, 1]]).axes == (0, 2)
    straight_ahead = np.outer(np.arange(50), [0, 0, 1])
    assert charts.Plane.fitting(straight_ahead, scene=level[:, [0, 2, 1]]).axes == (0, 2)


def test_a_long_curve_keeps_its_peak():
    axes = charts.chart(charts.HALF, "", "")
    values = np.zeros(30_000)
    values[12_345] = 7
    charts.curve(axes, np.arange(30_000.0), values)
    drawn = axes.series[0].points[:, 1]
    assert (len(drawn), drawn.max()) == (2000, 7)


def test_a_slow_receiver_has_no_outage_until_its_measurements_stop():
    stamps = 2 * 10**9 * np.arange(10)
    assert outages(stamps, 19 * 10**9).size == 0
    assert outages(stamps, 40 * 10**9).tolist() == [[18 * 10**9, 40 * 10**9]]
