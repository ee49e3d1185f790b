import pytest

from mcvo.errors import InputError
from mcvo.formats.geotagging.projections import projection_name


@pytest.mark.parametrize(
    ("typed", "name"),
    [
        ("epsg: 25832", "EPSG:25832"),
        ("wgs84  utm 33s", "WGS84 UTM 33S"),
        ("'+proj=utm +zone=32 +north'", "+proj=utm +zone=32 +north"),
    ],
)
def test_a_projection_gets_opendronemaps_spelling(typed, name):
    assert projection_name(typed, "--crs") == name


@pytest.mark.parametrize(
    ("typed", "advice"),
    [
        ("32632", "write EPSG:32632"),
        ("UTM 33S", "write 'WGS84 UTM 33S'"),
        ("WGS84 UTM 32", "'WGS84 UTM 32N' or a PROJ string"),
        ("WGS84 UTM 61N", "no name that OpenDroneMap takes"),
        ("EPSG:4326", "is no projection"),
        ("+proj=longlat +datum=WGS84", "is no projection"),
    ],
)
def test_a_name_that_opendronemap_would_reject_or_misread_is_rejected(typed, advice):
    with pytest.raises(InputError, match=advice):
        projection_name(typed, "--crs")
