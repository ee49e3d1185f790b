import numpy as np
import pytest
from numpy.testing import assert_allclose

from mcvo.geometry import linear


@pytest.mark.parametrize("shape", [(6,), (6, 18), (0,), (0, 3)])
def test_solutions_are_numpys_and_the_arguments_stay(shape):
    rng = np.random.default_rng(0)
    A = np.asfortranarray(rng.normal(size=(shape[0], shape[0])))
    B = np.asfortranarray(rng.normal(size=shape))
    expected = np.linalg.solve(A, B)
    assert_allclose(linear.solve(A, B), expected, atol=1e-10)
    assert_allclose(linear.invert(A) @ B, expected, atol=1e-10)


def test_a_singular_matrix_raises():
    with pytest.raises(np.linalg.LinAlgError):
        linear.invert(np.ones((3, 3)))


@pytest.mark.parametrize(("correlation", "expected"), [(0.9, True), (1.0, False), (1.1, False)])
def test_a_covariance_is_positive_definite_below_full_correlation(correlation, expected):
    assert linear.is_positive_definite(np.array([[1, correlation], [correlation, 1]])) is expected
