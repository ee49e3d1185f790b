import json
from pathlib import Path

import numpy as np
import pymap3d
import pytest
from flights import flight, run, tracks
from scipy.spatial.transform import Rotation

from mcvo.config import Config
from mcvo.formats.geotagging.geotags import Geotag, geotags_text
from mcvo.formats.run_folder import RunFolder
from mcvo.geometry.poses import pose
from mcvo.simulation.scenario import Gnss

NADIR = pose([[0, -1, 0], [-1, 0, 0], [0, 0, -1]], (0.1, 0.0, -0.2))
"""`T_body_cam` of a camera that looks down, with the top of its picture towards the nose."""


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("runs")
    flown = {}
    for name, gnss in (("fix", Gnss(kind="fix")), ("pose", Gnss()), ("none", None)):
        flown = flight(6.0, gnss=gnss)
        RunFolder(folder / name, Config()).write(run(flown.rig, tracks(flown))[1])
    (folder / "mount.yaml").write_text(f"T_body_cam: {NADIR.tolist()}\n")
    (folder / "times.csv").write_text(
        "image,time\nA_1.JPG,1750000001.234\nA_2.JPG,1750000004567000000\nlate.JPG,1750000099\n"
    )
    return folder, flown


@pytest.mark.parametrize("arguments", [["fix"], ["pose", "--origin", "50.7, 7.1, 110"]])
def test_pictures_get_their_true_position_and_attitude(mcvo, runs, arguments):
    folder, flown = runs
    name, *more = arguments
    done = mcvo(
        "geotag", folder / name, folder / "times.csv", "--mount", folder / "mount.yaml", *more
    )
    assert done.status == 0
    assert "late.JPG is left out" in done.err
    projection, _, *rows = Path("geo.txt").read_text().splitlines()
    assert projection == "EPSG:4326"
    for row, t_ns in zip(rows, (1750000001234000000, 1750000004567000000), strict=True):
        longitude, latitude, height, yaw, pitch, roll, *sigmas = map(float, row.split()[1:])
        T = flown.pose_at(t_ns)
        position = pymap3d.geodetic2enu(latitude, longitude, height, *flown.origin)
        assert np.linalg.norm(position - (T @ NADIR)[:3, 3]) < 0.03
        heading, nose_down, bank = Rotation.from_matrix(T[:3, :3]).as_euler("ZYX", degrees=True)
        assert (yaw, pitch, roll) == pytest.approx(((90 - heading) % 360, -nose_down, bank), abs=1)
        assert 0.001 < sigmas[0] < 0.03


def test_yaw_refers_to_local_north_far_from_the_origin():
    tag = Geotag("a.jpg", pose(None, (10_000, 0, 0)) @ NADIR, np.eye(6))
    yaw = float(geotags_text([tag], (60.0, 0.0, 0.0)).splitlines()[2].split()[4])
    assert yaw - 90 == pytest.approx(np.degrees(10_000 / 6.39e6 * np.tan(np.radians(60))), rel=0.01)


@pytest.mark.parametrize(
    ("name", "times", "cause"),
    [
        ("none", "a.jpg 1750000001", "never placed"),
        ("pose", "a.jpg 1750000001", "--origin or --crs"),
        ("fix", "a.jpg 12.5", "recording's clock"),
        ("fix", "=cmd.jpg,1750000001", "formula"),
        ("fix", "a.jpg,1750000001\na.jpg,1750000002", "line 2"),
    ],
)
def test_bad_input_gets_one_line_and_no_file(mcvo, runs, name, times, cause):
    Path("times.txt").write_text(times)
    done = mcvo("geotag", runs[0] / name, "times.txt", "--mount", runs[0] / "mount.yaml")
    assert done.status == 1
    assert cause in done.err
    assert not Path("geo.txt").exists()


def test_a_crs_is_checked_and_rounded_times_raise_a_warning(mcvo, runs):
    Path("times.txt").write_text("a.jpg 1750000001")
    command = "geotag", runs[0] / "pose", "times.txt", "--mount", runs[0] / "mount.yaml", "--crs"
    assert "write EPSG:32632" in mcvo(*command, "32632").err
    assert "mcvo: warning: times.txt: all times are whole" in mcvo(*command, "epsg:32632").err
    assert Path("geo.txt").read_text().startswith("EPSG:32632\n")


def test_a_run_with_an_origin_writes_geojson(runs):
    folder, flown = runs
    [feature] = json.loads((folder / "fix/trajectory.geojson").read_text())["features"]
    longitude, latitude, height = np.array(feature["geometry"]["coordinates"]).T
    positions = np.array(pymap3d.geodetic2enu(latitude, longitude, height, *flown.origin)).T
    assert np.abs(positions - flown.truth.positions).max() < 0.05
    assert not (folder / "none/trajectory.geojson").exists()
