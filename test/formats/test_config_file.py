from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from mcvo.config import Config
from mcvo.errors import InputError
from mcvo.formats.config_file import SETTINGS, config_text, flatten, load_config, with_settings
from mcvo.formats.settings_page import settings_page

CHANGED = {"tracking.points_per_camera": 120, "imu.enabled": False}


def changes(config):
    return {key: value for key, value in flatten(config).items() if value != SETTINGS[key].default}


def load(tmp_path, text, *assignments, encoding="utf-8"):
    (tmp_path / "c.yaml").write_text(text, encoding)
    return load_config(tmp_path / "c.yaml", assignments)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize(
    "text",
    [
        "format_version: 1\ntracking:\n  points_per_camera: 120\nimu: {enabled: false}\n",
        "tracking.points_per_camera: '120'\r\nimu.enabled: off\r\ngnss:\r\n# enabled: no\r\n",
        "Tracking:\n\tPoints-Per-Camera: 1.2e2\n\nIMU:\n\tenabled: FALSE",
    ],
)
def test_a_file_changes_only_what_it_names_however_it_is_typed(tmp_path, text, encoding):
    assert changes(load(tmp_path, text, encoding=encoding)) == CHANGED


def test_set_overrides_the_file(tmp_path):
    text = "tracking: {points_per_camera: 50}"
    config = load(tmp_path, text, "tracking.points_per_camera = 120", "imu.enabled:=False")
    assert changes(config) == CHANGED


def test_a_leading_zero_changes_no_number(tmp_path):
    config = load(tmp_path, "tracking.points_per_camera: 0120", "loops.min_gap=045")
    assert changes(config) == {"tracking.points_per_camera": 120, "loops.min_gap": 45}


@pytest.mark.parametrize("origin", ["50,7,110", "[050, 007, 110]", "50 7 110", "50,0; 7,0; 110"])
def test_an_origin_is_read_however_it_is_separated(tmp_path, origin):
    assert load(tmp_path, f"gnss.origin: {origin}").gnss.origin_wgs84 == (50, 7, 110)


def test_settings_survive_a_file_and_flat_keys(tmp_path):
    config = with_settings(Config(), CHANGED, "test")
    assert load(tmp_path, config_text(config)) == config
    assert with_settings(Config(), flatten(config), "test") == config
    assert load(tmp_path, "# nothing\n") == Config()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (
            "traking: {threads: 1}",
            "'traking.threads' is no setting; did you mean tracking.threads?",
        ),
        ("points_per_camera: 99", "did you mean tracking.points_per_camera?"),
        ("backend: {min_correlation: 1}", "did you mean tracking.min_correlation?"),
        ("loops: false", "did you mean loops.enabled"),
        ("zzz: 1", "docs/settings.md"),
        ("tracking.threads: 99", "tracking.threads is 99; expected a whole number from 0 to 64"),
        ("tracking.threads: 1.5", "is 1.5; expected a whole number"),
        ("tracking.threads: true", "is True; expected a whole number"),
        ("tracking.threads:", "is empty"),
        ("tracking.stereo_ratio: 0,5", "is '0,5'; expected a number"),
        ("tracking.stereo_ratio: .nan", "is nan"),
        ("imu.enabled: maybe", "expected true or false"),
        ("imu.enabled: true\nimu: {enabled: false}", "imu.enabled is given twice"),
        ("format_version: 2", "reads up to 1"),
        ("imu.enabled=false", "has no keys"),
        ("gnss.origin: 50.7, 7.1", "the height is missing; add it"),
        ("gnss.origin: 50,7, 7", "use a point as the decimal mark"),
        ("gnss.origin: [95, 7, 110]", "latitude and longitude in degrees"),
        ("loops.map: 007", "put it in quotes"),
    ],
)
def test_an_error_names_the_file_and_the_cause(tmp_path, text, message):
    with pytest.raises(InputError, match=r"c\.yaml") as error:
        load(tmp_path, text)
    assert message in str(error.value)


@given(st.sampled_from(list(SETTINGS)) | st.text(), st.text() | st.floats().map(str))
def test_any_assignment_is_accepted_or_rejected_in_one_line(key, value):
    try:
        config = load_config(None, [f"{key}={value}"])
    except InputError as error:
        assert "\n" not in str(error)
    else:
        assert len(changes(config)) <= 1


def test_the_reference_page_is_current():
    page = Path(__file__).parents[2] / "docs/settings.md"
    assert page.read_text() == settings_page(), "run `make docs`"
