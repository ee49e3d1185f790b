"""A table's header determines its columns, and no row is silently dropped."""

import numpy as np
import pytest

from mcvo.calibration.mount.ground_control import GroundControl
from mcvo.errors import InputError
from mcvo.formats.frame_table import COLUMNS
from mcvo.formats.geotagging.exposures import read_exposures
from mcvo.formats.recordings.tables import FIXES, IMU, POSES
from mcvo.formats.trajectories import read_times, read_trajectory
from mcvo.geometry.poses import pose
from mcvo.simulation import reference_rig

TIMES = [1_700_000_000_050_000_000, 1_700_000_000_100_000_000, 1_700_000_000_150_000_000]
ROTATED_POSE = pose([[0.28, -0.96, 0], [0.96, 0.28, 0], [0, 0, 1]], (1, 2, 3))
RIG = reference_rig(2)


@pytest.fixture
def table(tmp_path):
    """A function that saves a header and rows, in which {s}, {ms} and so on stand for the times."""

    def save(header, row=None, name="table.csv", encoding="utf-8"):
        times = TIMES if row else []
        rows = [
            row.format(
                i=i,
                s=f"{t // 10**9}.{t % 10**9:09d}",
                ms=t // 10**6,
                us=t // 10**3,
                ns=t,
                sec=t // 10**9,
                nsec=t % 10**9,
                usec=t % 10**9 // 1000,
            )
            for i, t in enumerate(times)
        ]
        (tmp_path / name).write_text("\n".join([header, *rows]), encoding)
        return tmp_path / name

    return save


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("timestamp,x,y,z,qx,qy,qz,qw", "{ns},1,2,3,0,0,0.6,0.8"),
        ("# time x y z qw qx qy qz", "{s} 1 2 3 0.8 0 0 0.6"),
        ("# format: timestamp tx ty tz qx qy qz qw\n# by hand", "{s} 1 2 3 0 0 0.6 0.8"),
        ("# the columns are t x y z qw qx qy qz", "{s} 1 2 3 0.8 0 0 0.6"),
        ("# t [ms] x [mm] y [cm] z [m] qx qy qz qw", "{ms} 1000 200 3 0 0 0.6 0.8"),
        ("2024 flight\nqw;qx;qy;qz;Z;Y;X;Time\n-;-;-;-;m;m;m;s", "0,8;0;0;0,6;3;2;1;{s}"),
        (",t,x,y,z,qx,qy,qz,qw,vx,vy,vz", "{i},{us},1,2,3,0,0,0.6,0.8,7,8,9"),
        ("t,x,y,z,qx,qy,qz,qw", "{i},{ms},1,2,3,0,0,0.6,0.8"),
        ("", "{i} {s} 1 2 3 0 0 0.6 0.8"),
        ("", "{ms},1,2,3,0,0,0.6,0.8"),
        ("\tnote\tt\tx\ty\tz\tqx\tqy\tqz\tqw", "{i}\t\t{s}\t1\t2\t3\t0\t0\t0.6\t0.8"),
        ("frame,sec,nanosec,x,y,z,qx,qy,qz,qw", "map,{sec},{nsec},1,2,3,0,0,0.6,0.8"),
        ("time_s,time_ns,x,y,z,qx,qy,qz,qw", "{s},{ns},1,2,3,0,0,0.6,0.8"),
        ("timestamp,x,y,z,q[0],q[1],q[2],q[3]", "{us},1,2,3,0.8,0,0,0.6"),
        ("Zeit,Ost,Nord,Hoch,qw,qx,qy,qz", "{s},1,2,3,0.8,0,0,0.6"),
        (
            "#timestamp [ns], p_RS_R_x [m], p_RS_R_y [m], p_RS_R_z [m], q_RS_w [], q_RS_x [], "
            "q_RS_y [], q_RS_z [], v_RS_R_x [m s^-1], b_w_RS_S_x [rad s^-1]",
            "{ns},1,2,3,0.8,0,0,0.6,7,8",
        ),
        (
            "%time,field.header.seq,field.header.stamp,"
            + ",".join(f"field.pose.position.{axis}" for axis in "xyz")
            + "".join(f",field.pose.orientation.{part}" for part in "xyzw"),
            "5,{i},{ns},1,2,3,0,0,0.6,0.8",
        ),
    ],
)
def test_a_trajectory_follows_its_header(table, header, row, caplog):
    trajectory = read_trajectory(table(header, row))
    assert trajectory.t_ns.tolist() == TIMES
    np.testing.assert_allclose(trajectory.poses, [ROTATED_POSE] * 3, atol=1e-12)
    assert not caplog.text


@pytest.mark.parametrize("start", [0, 1_700_000_000_000, 1_700_000_000_000_000])
def test_nanoseconds_since_power_on_are_not_taken_for_a_unix_time(table, start):
    times = [start + i * 50_000_000 for i in range(3)]
    text = "\n".join(f"{t_ns} 1 2 3 0 0 0 1" for t_ns in times)
    assert read_trajectory(table(text)).t_ns.tolist() == times


def test_an_ambiguous_time_unit_gives_a_warning(table, caplog):
    rows = "\n".join(f"{120_000_000 + i * 4000},1,2,3,0,0,0,1" for i in range(3))
    assert read_trajectory(table("t_us,x,y,z,qx,qy,qz,qw\n" + rows)).t_ns[0] == 120 * 10**9
    assert not caplog.text
    read_trajectory(table("t,x,y,z,qx,qy,qz,qw\n" + rows))
    assert "taken for seconds, which puts the rows 4000 s apart" in caplog.text


def test_frames_csv_is_a_trajectory_from_its_first_pose(table):
    smoothed = "1,2,3,0,0,0.6,0.8" + ",0" * 21
    online = "9,9,9,0,0,0,1" + ",inf" * 21
    states = zip(TIMES, ("starting", "tracking", "lost"), strict=True)
    rows = [f"{t_ns},{state},{smoothed},{online}" for t_ns, state in states]
    trajectory = read_trajectory(table("\n".join([",".join(COLUMNS), *rows])))
    assert trajectory.t_ns.tolist() == TIMES[1:]
    np.testing.assert_allclose(trajectory.poses, [ROTATED_POSE] * 2, atol=1e-12)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("#N/A,1,2,3,0,0,0,1\n2,1,2,3,0,0,0,1", "line 1: '#N/A'"),
        ("1;1;2;3;0;0;0;1\n#NV;#NV;#NV;#NV;#NV;#NV;#NV;#NV", "line 2: '#NV'"),
        ("1 1 2 3 0 0 0 1\n2 1 #DIV/0! 3 0 0 0 1", "line 2: '#DIV/0!'"),
        ("1\t1\t2\t3\t0\t0\t0\t1\n#####\t1\t2\t3\t0\t0\t0\t1", "line 2: '#####'"),
        ("t,x,y,z,roll,pitch,yaw\n1,1,2,3,0,0,0", "line 1: .* no single column for qx, qy"),
        ("t,y,x,z,a,b,c,d\n1,1,2,3,0,0,0,1", "line 1: .* no single column for qx"),
        ("t,x,y,z,qx,qy,qz,qw\n1,1,2,3,0,0,0,1\n2,1,5,2,0,0,0,1,0", "line 3: 9 columns"),
        ("sec,nsec,x,y,z,qx,qy,qz,qw\n1,2000000000,1,2,3,0,0,0,1", "line 2: .* a fraction"),
    ],
)
def test_a_row_or_header_that_cannot_be_read_is_named(table, text, message):
    with pytest.raises(InputError, match=message):
        read_trajectory(table(text))


def test_titles_and_headers_have_limits(table):
    with pytest.raises(InputError, match="but line 101 has 2"):
        read_trajectory(table("a title\n" * 100 + "one more", "{s} 1 2 3 0 0 0 1"))
    with pytest.raises(InputError, match="line 1: the header is over the limit"):
        read_trajectory(table("name," * 20_000, "{s} 1 2 3 0 0 0 1"))


def test_lost_digits_raise_a_warning_and_true_whole_seconds_none(table, caplog):
    read_trajectory(table("1700000000.000 1 2 3 0 0 0 1\n1700000001.000 1 2 4 0 0 0 1"))
    assert not caplog.text
    read_trajectory(table("1700000000.1 1 2 3 0 0 0 1\n1700000000.1 1 2 4 0 0 0 1"))
    assert "1 poses are left out" in caplog.text
    for read, row in (
        (read_trajectory, "{sec},1,2,{i},0,0,0,1"),
        (read_times, "{sec}"),
        (read_exposures, "{i}.jpg,170000000{i}"),
        (lambda path: list(IMU.rows(path)), "{sec},1,2,3,4,5,6"),
    ):
        caplog.clear()
        read(table("", row))
        [warning] = caplog.messages
        assert "table.csv: all times are whole seconds" in warning


@pytest.mark.parametrize(
    ("header", "row"), [("", "{s}"), ("", "{us}"), (",time", "{i},{s}"), ("", "{i} {s}")]
)
def test_times_txt_may_have_an_index_or_another_unit(table, header, row):
    assert read_times(table(header, row)) == TIMES


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("image,sec,nanosec", "{i}.JPG,{sec},{nsec}"),
        ("tv_usec,tv_sec,file", "{usec},{sec},{i}.JPG"),
        ("image,time", "DCIM/100MSDCF/{i}.JPG,{s}"),
        ("image\ttime", "C:\\My pictures\\{i}.JPG\t{ms}"),
        (",File name,ISO,ExposureTime,Timestamp", "{i},{i}.JPG,100,0.002,{us}"),
        ("image,time_s,exposure_ms", "{i}.JPG,{s},2"),
        ("Flight 2024", "{i},{i}.JPG,{ns}"),
        ("image,time", "{i}.JPG,{s},sharp # a comment"),
        ("# each image and its time\nTime of flight", "{i}.JPG,{s}"),
        ("# Flight 3, camera time", "{s},{i}.JPG"),
        ("Bild;Zeit", "{s};{i}.JPG"),
    ],
)
def test_pictures_get_bare_names_and_whole_times(table, header, row, caplog):
    assert read_exposures(table(header, row)) == {f"{i}.JPG": t for i, t in enumerate(TIMES)}
    assert not caplog.text


def test_the_runs_clock_distinguishes_milliseconds_from_nanoseconds_since_power_on(table):
    path = table("a#1.jpg,1700000000050")
    assert read_exposures(path, TIMES[0]) == {"a#1.jpg": TIMES[0]}
    assert read_exposures(path, 1_699_000_000_000) == {"a#1.jpg": 1_700_000_000_050}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("image,time\n#N/A,1.5\nb.jpg,2.5", "line 2: '#N/A'"),
        ("#N/A,#N/A\nb.jpg,2.5", "line 1: .*'#N/A'"),
        ("a.jpg,1700000000,834", "line 1: 1700000000 and 834 may be one time"),
        ("image,time\na.jpg,1700000000,834", "line 2: 1700000000 and 834 may be one time"),
        ("100/a.jpg,1.5\n101/a.jpg,2.5", "line 2: .* knows no folders"),
        ('"#1.jpg",1.5', "starts with #"),
    ],
)
def test_a_picture_that_would_be_lost_or_misplaced_is_named(table, text, message):
    with pytest.raises(InputError, match=message):
        read_exposures(table(text))


def test_only_names_that_depend_on_a_guessed_code_page_raise_a_warning(table, caplog):
    read_exposures(table("Süd.jpg,1.5"))
    read_exposures(table("# Süd\na.jpg,1.5", encoding="cp1252"))
    assert not caplog.text
    assert list(read_exposures(table("Süd.jpg,1.5", encoding="cp1252"))) == ["Süd.jpg"]
    assert "code page is a guess" in caplog.text
    assert "Süd.jpg" in caplog.text


def parsed(kind, path):
    measurements = [kind.parse(row) for row in kind.rows(path)]
    assert [measurement.t_ns for measurement in measurements] == TIMES
    return measurements[0]


@pytest.mark.parametrize(
    ("header", "row"),
    [
        (",accel_x,accel_y,accel_z,gyro_x,gyro_y,gyro_z,time", "{i},4,5,6,1,2,3,{s}"),
        ("t_us,gx,gy,gz,mag_x,gravity_x,ax,ay,az", "{us},1,2,3,0,0,4,5,6"),
        ("", "{i},{ms},1,2,3,4,5,6"),
        ("t,wx [deg/s],wy,wz,ax [g],ay,az", "{ns},57.29578,2,3,0.4078865,5,6"),
    ],
)
def test_an_imu_table_follows_its_header(table, header, row):
    sample = parsed(IMU, table(header, row))
    assert [*sample.gyro, *sample.accel] == pytest.approx([1, 2, 3, 4, 5, 6])


def test_an_imu_header_that_is_partly_recognized_or_narrower_than_its_rows_is_refused(table):
    with pytest.raises(InputError, match="no single column for wx, wy, wz"):
        parsed(IMU, table("t,ax,ay,az,p,q,r", "{ns},4,5,6,1,2,3"))
    with pytest.raises(InputError, match="use a point as the decimal mark"):
        parsed(IMU, table("t,wx,wy,wz,ax,ay,az", "{ns},0,1,0,2,0,3,0,4,0,5,9,8"))


def test_gnss_tables_follow_their_headers(table):
    fix = parsed(FIXES, table("time,lon,lat,status,alt,hdop", "{ms},7.1,50.7,2,110,0.8"))
    assert (fix.latitude, fix.longitude, fix.height, fix.status) == (50.7, 7.1, 110, 2)
    assert fix.covariance is None
    backwards = ",".join(f"position_covariance[{i}]" for i in reversed(range(9)))
    header = f"{backwards},position_covariance_type,stamp,latitude,longitude,altitude,status"
    fix = parsed(FIXES, table(header, "3,0,0,0,2,0,0,0,1,2,{s},50.7,7.1,110,2"))
    np.testing.assert_array_equal(fix.covariance, np.diag([1, 2, 3]))
    identity = ",".join(map(str, np.eye(6).ravel()))
    found = parsed(POSES, table("t,x,y,z,qw,qx,qy,qz", "{us},1,2,3,0.8,0,0,0.6," + identity))
    np.testing.assert_allclose(found.T_map_ins, ROTATED_POSE, atol=1e-12)


def test_control_points_follow_their_header(table):
    header = ",v,u,camera,time [ms],sigma_mm,Northing,Easting,height,name,note"
    control = GroundControl.read(table(header, "{i},200,300,cam1,{ms},5,2,1,3,GCP #1,ok"), RIG)
    assert (control.positions.tolist(), control.sigmas.tolist()) == ([[1, 2, 3]], [0.005])
    assert (control.t_ns.tolist(), control.pixels.tolist()) == (TIMES, [[300, 200]] * 3)
    assert control.sets(np.array([TIMES[2], TIMES[0] + 5])).tolist() == [1, -1, 0]


@pytest.mark.parametrize(
    ("first", "other", "count", "warns"),
    [
        ("#1", "gate", 2, False),
        ('"#A"', "gate", 2, False),
        ("# 1", "gate", 1, False),
        ("#A", "gate", 1, True),
        ("#1", "2", 1, True),
    ],
)
def test_a_point_name_with_a_hash_is_read_or_gives_a_warning(
    table, first, other, count, warns, caplog
):
    rows = [f"{name},{i},2,3,0.01,cam0,{i + 5},300,200" for i, name in enumerate((first, other))]
    path = table("\n".join(["name,east,north,up,sigma,camera,t_ns,u,v", *rows]))
    assert len(GroundControl.read(path, RIG).positions) == count
    assert ("line 2 is taken for a comment" in caplog.text) == warns
