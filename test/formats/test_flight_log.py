"""The flight log: replay, and what is lost to truncation, damage or a full disk."""

import resource
import time
from contextlib import contextmanager
from dataclasses import MISSING, fields, make_dataclass
from pathlib import Path

import numpy as np
import pytest
from flights import flight, tracks
from hypothesis import given, settings
from hypothesis import strategies as st

from mcvo.backend import Backend
from mcvo.backend.inputs import BackendInput
from mcvo.config import Config
from mcvo.errors import InputError
from mcvo.formats.flight_log import FlightLog, Header, LogWriter, is_being_written, records
from mcvo.formats.flight_log.replay import replay_log
from mcvo.formats.packing import serialize
from mcvo.messages import Estimate
from mcvo.pipeline import Pipeline
from mcvo.result import SavedMap
from mcvo.simulation import reference_rig
from mcvo.simulation.scenario import Gnss, Imu

SAMPLES = Path(__file__).parent / "data"


@pytest.fixture(scope="module")
def logged(tmp_path_factory):
    """A flight with an IMU and fixes: its log, the records in that, and the run's own result."""
    flown = flight(4.0, Imu(), gnss=Gnss(kind="fix"), rig=reference_rig(2))
    path = tmp_path_factory.mktemp("log") / "flight.mcvolog"
    added = [Header.of(7, flown.rig, Config())]
    pipeline = Pipeline(flown.rig)
    pipeline.on_backend_input = added.append
    for measurement in tracks(flown, points_per_camera=40):
        pipeline.add(measurement)
    writer = LogWriter(lambda: path)
    for record in added:
        writer.add(record)
    writer.close()
    return path, added, pipeline.finish()


def times(log):
    return [record.estimate.t_ns for record in log if isinstance(record, BackendInput)]


def wait_until(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)


def test_a_replay_gives_the_result_of_the_run_to_the_last_bit(logged):
    path, _, run = logged
    log = FlightLog(path)
    replayed = replay_log(log, log.header())
    assert run.georeferenced and len(run.keyframes) > 3
    for name in ("online", "smoothed", "smoothed_covariances", "states", "points", "origin"):
        assert bytes_of(getattr(replayed, name)) == bytes_of(getattr(run, name)), name
    assert bytes_of(replayed.calibration) == bytes_of(run.calibration)
    assert set(replayed.cpu_ms) == set(run.cpu_ms)


def bytes_of(value):
    outline, blocks = serialize(value)
    return b"".join([outline, *blocks])


@settings(max_examples=60, deadline=None, derandomize=True)
@given(fraction=st.floats(0, 1), tail=st.sampled_from(["none", "zeros", "noise", "magic"]))
def test_truncation_at_any_byte_loses_no_earlier_record(logged, fraction, tail):
    path, added, _ = logged
    whole = path.read_bytes()
    cut = round(fraction * len(whole))
    tails = {"none": b"", "zeros": bytes(len(whole) - cut), "magic": records.MAGIC * 9}
    tails["noise"] = np.random.default_rng(cut).bytes(4096)
    damaged = whole[:cut] + tails[tail]
    path.with_name("cut").write_bytes(damaged)
    log = FlightLog(path.with_name("cut"))

    ends = np.cumsum([len(records.encode(record)) for record in added])
    intact = [r for r, end in zip(added, ends, strict=True) if damaged[:end] == whole[:end]]
    assert len(intact) >= np.sum(ends <= cut)
    assert times(log) == times(intact)
    assert log.last_ns() == max(times(intact), default=None)
    assert (log.header() is not None) == bool(intact)


@settings(max_examples=5, deadline=None, derandomize=True)
@given(fraction=st.floats(0.05, 0.6))
def test_any_prefix_of_a_log_gives_the_runs_online_poses(logged, fraction):
    path, _, run = logged
    whole = path.read_bytes()
    path.with_name("cut").write_bytes(whole[: round(fraction * len(whole))])
    log = FlightLog(path.with_name("cut"))
    result = replay_log(log, log.header())
    assert result.online.t_ns.tolist() == times(log)
    np.testing.assert_array_equal(result.online.poses, run.online.poses[: len(result.online)])
    assert np.isfinite(result.smoothed.poses).all()


def test_damaged_and_truncated_records_in_the_middle_are_skipped(logged, tmp_path):
    _, added, _ = logged
    parts = [records.encode(record) for record in added]
    parts[5] = parts[5][:100] + b"\xff" * 4 + parts[5][104:]
    parts[20] = parts[20][:-9]
    path = tmp_path / "log"
    path.write_bytes(b"".join(parts[:21]))
    writer = LogWriter(lambda: path)
    for record in [added[0], *added[21:]]:
        writer.add(record)
    is_written = writer.flush()
    assert is_written
    assert is_being_written(path)
    writer.close()

    log = FlightLog(path)
    result = replay_log(log, log.header())
    assert not is_being_written(path)
    assert len(result.online) == 38
    assert "started again after 18 frame sets" in result.warnings[-2]
    assert f"{len(parts[5]) + len(parts[20]):,} damaged bytes" in result.warnings[-1]


def test_a_backend_fault_that_recurs_in_the_replay_loses_no_pose(logged, monkeypatch):
    path, _, run = logged
    add_keyframe = Backend.add_keyframe

    def failing(self, keyframe):
        if keyframe.t_ns >= run.keyframes.t_ns[3]:
            raise ArithmeticError("a bug")
        return add_keyframe(self, keyframe)

    monkeypatch.setattr(Backend, "add_keyframe", failing)
    log = FlightLog(path)
    result = replay_log(log, log.header())
    assert len(result.smoothed) == 40 and len(result.keyframes) == 3
    assert "the backend failed (ArithmeticError: a bug)" in result.warnings[-1]


@contextmanager
def file_size_limit(size):
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


def test_writes_that_fail_on_a_full_disk_are_retried(logged, tmp_path):
    whole, added, _ = logged
    path = tmp_path / "log"
    writer = LogWriter(lambda: path)
    with file_size_limit(50_001):
        for record in added:
            writer.add(record)
        is_written = writer.flush()
        fault = writer.fault
    assert not is_written
    assert fault == "File too large"
    wait_until(lambda: not writer.fault)
    assert path.read_bytes() == whole.read_bytes()
    writer.close()


def test_records_are_synced_without_a_flush(logged, tmp_path, monkeypatch):
    _, added, _ = logged
    path = tmp_path / "log"
    synced_sizes = []
    monkeypatch.setattr("os.fsync", lambda _: synced_sizes.append(path.stat().st_size))
    writer = LogWriter(lambda: path)
    writer.add(added[0])
    wait_until(lambda: len(records.encode(added[0])) in synced_sizes)
    writer.close()
    assert synced_sizes[0] == 0, "the folder comes first"


def test_fields_records_and_settings_of_other_releases_are_tolerated(logged, tmp_path):
    _, (header, first, *_), _ = logged
    novel = make_dataclass("Novel", ["values"])(np.arange(5.0))
    required = [f.name for f in fields(Estimate) if f.default is f.default_factory is MISSING]
    other = make_dataclass("Estimate", ["novel", *required])
    estimate = other(novel, *(getattr(first.estimate, name) for name in required))
    values = {"novel.key": 1, "backend.graph_window": "wide", "imu.enabled": False}
    written = [Header(1, header.rig, values), novel, BackendInput(estimate)]
    (tmp_path / "log").write_bytes(b"".join(map(records.encode, written)))

    header, read = FlightLog(tmp_path / "log")
    assert not header.config().imu.enabled and header.config().backend == Config().backend
    np.testing.assert_array_equal(read.estimate.map_covariance, first.estimate.map_covariance)
    assert read.estimate.doubts == ()


def test_a_later_format_is_refused_in_one_line(logged, tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(records, "FORMAT_VERSION", 99)
        (tmp_path / "log").write_bytes(records.encode(logged[1][0]))
    with pytest.raises(InputError, match=r"it has format 99, .*use the mcvo that wrote it"):
        FlightLog(tmp_path / "log").header()


def test_a_stored_log_of_the_first_format_is_still_replayed():
    """If this fails, a class or a field has changed its name, or a new one lacks a default."""
    log = FlightLog(SAMPLES / "format-1.mcvolog")
    read = list(log)
    assert isinstance(read[1], SavedMap)
    kinds = {type(reading).__name__ for record in read[2:] for reading in record.readings}
    assert kinds == {"ImuSample", "GnssPose", "GnssFix"}
    rewritten = b"".join(bytes_of(record) for record in read).decode("latin-1")
    for name in (SAMPLES / "format-1.names").read_text().split():
        assert f'"{name}"' in rewritten
    result = replay_log(log, log.header())
    assert (len(result.online), len(result.keyframes)) == (6, 6)
    assert not any("failed" in line for line in result.warnings)
