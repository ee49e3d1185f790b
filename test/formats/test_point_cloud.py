import numpy as np
import pytest
from scipy.spatial import KDTree

from mcvo.formats.point_cloud import MAX_RANGE, point_cloud_text


@pytest.mark.parametrize("positions", [1, 2, 700])
def test_the_points_within_range_of_any_position_are_kept(positions):
    rng = np.random.default_rng(0)
    path = np.cumsum(rng.normal((4, 0, 0), 20, (positions, 3)), axis=0)
    points = rng.normal(path[rng.integers(positions, size=3000)], 500)
    text = point_cloud_text(np.column_stack([points, np.ones(3000)]), path)
    kept = np.loadtxt(text.partition("end_header\n")[2].splitlines())
    np.testing.assert_allclose(kept, points[KDTree(path).query(points)[0] <= MAX_RANGE], atol=1e-4)
