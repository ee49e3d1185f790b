import re
from xml.etree import ElementTree

import numpy as np
import pytest

from mcvo.report import charts
from mcvo.report.svg import ticks

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def drawn(axes):
    """Return the data of each series' path, and all texts."""
    root = ElementTree.fromstring(axes.figure.svg())
    paths = [path.get("d") for path in root.findall("*/{*}svg/{*}path")]
    return paths, [text.text for text in root.findall(".//{*}text")]


@pytest.mark.parametrize(
    ("start", "end", "expected"),
    [
        (0, 60, "0 10 20 30 40 50 60"),
        (-0.06, 0.07, "-0.050 -0.025 0.000 0.025 0.050"),
        (0.1, 5.9, "1 2 3 4 5"),
        (480, 0, "0 100 200 300 400"),
        (0, 3e-9, "0 5e-10 1e-09 1.5e-09 2e-09 2.5e-09 3e-09"),
    ],
)
def test_ticks_are_round_and_lie_between_the_limits(start, end, expected):
    texts = [text.replace("\N{MINUS SIGN}", "-") for _, text in ticks(start, end, 6)]
    assert texts == expected.split()


def test_a_line_runs_between_the_corners_and_breaks_where_it_has_no_value():
    axes = charts.chart(charts.HALF, "", "")
    axes.x_limits = (0, 4)
    axes.y_limits = (0, 8)
    axes.height = 100
    axes.width = 200
    charts.plot(axes, [0, 1, 1, 2, 3, 4], [0, 2, 2, np.nan, 6, 8])
    assert drawn(axes)[0] == ["M0 100L50 75M150 25L200 0"]


def test_a_plan_has_one_scale_for_both_directions():
    axes = charts.Plane().chart()
    charts.plot(axes, [0, 30, 30], [0, 0, 3])
    x0, _, x1, y1, _, y2 = map(float, re.findall(r"[\d.]+", drawn(axes)[0][0]))
    assert (x1 - x0) / (y1 - y2) == pytest.approx(10, rel=0.01)


@pytest.mark.parametrize("y", [[], [0], [5, 5], [np.nan, np.inf], [1e30, -1e30], [0, 1e-310]])
def test_any_values_give_a_valid_picture(y):
    axes = charts.chart(charts.HALF, "", "")
    axes.y_limits = (0, None)
    charts.curve(axes, np.arange(len(y)), np.array(y, float))
    assert not re.search("nan|inf", drawn(axes)[0][0])


def test_labels_are_escaped():
    axes = charts.chart(charts.HALF, "", "")
    charts.plot(axes, [0, 1], [0, 1], label="<script>&\x01caf\udce9")
    assert "<script>&?caf?" in drawn(axes)[1]
