import numpy as np

from streamcore.linalg.model_matrix import DenseMatrix
from streamcore.reducers.calibration import calibrate


def directions(rank, count):
    points = np.random.default_rng(0).standard_normal((rank, count))
    return points / np.linalg.norm(points, axis=0)


def error(points, mass):
    return np.linalg.norm((points * mass) @ points.T - np.eye(len(points)), 2)


def test_second_moments_are_matched_with_positive_masses():
    points = directions(5, 500)
    tilted = calibrate(
        DenseMatrix(points.T), np.full(500, 0.01), np.zeros((5, 5)), np.eye(5), goal=1e-6
    )
    assert (tilted > 0).all() and error(points, tilted) < 1e-5


def test_a_target_out_of_reach_does_no_harm():
    points, mass = directions(8, 10), np.full(10, 0.8)
    tilted = calibrate(DenseMatrix(points.T), mass, np.zeros((8, 8)), np.eye(8), goal=0)
    assert (tilted > 0).all() and error(points, tilted) <= error(points, mass)
