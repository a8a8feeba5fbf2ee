import json

import numpy as np
import pytest
import scipy.linalg

from streamcore.linalg.model_matrix import DenseMatrix
from streamcore.linalg.moments import moments
from streamcore.reducers.certificate import Certificate, certify
from streamcore.reducers.sampling_error import Sample

ROWS = np.random.default_rng(0).standard_t(5, (4000, 3))


@pytest.fixture
def certified(reduce):
    def run(method, p, size=200, is_all=True):
        chosen = reduce(ROWS, p, size, method)
        root = DenseMatrix(ROWS[chosen.index]), chosen.weights
        reference = Sample(
            DenseMatrix(ROWS), np.ones(4000), [(4000, is_all)], False, True, 4000, 4000
        )
        return chosen, certify(method, p, chosen.bounds, *root, moments(ROWS), reference)

    return run


@pytest.mark.parametrize("method", ["lewis-bss", "uniform"])
def test_least_squares_is_proved_by_the_extreme_eigenvalues(certified, method):
    chosen, certificate = certified(method, 2)
    design = np.c_[np.ones(4000), ROWS]
    kept = design[chosen.index]
    spectrum = scipy.linalg.eigvalsh((kept.T * chosen.weights) @ kept, design.T @ design)
    assert certificate.kind == "proved"
    assert 0 < spectrum[0] - certificate.proved.lower < 1e-7
    assert 0 < certificate.proved.upper - spectrum[-1] < 1e-7


@pytest.mark.parametrize("p", [1, 1.5, 3, 7])
def test_the_measured_figure_is_at_least_what_another_search_finds(certified, distortion, p):
    chosen, certificate = certified("lewis-bss", p)
    assert certificate.kind == "measured"
    assert 0.9 * distortion(ROWS, chosen, p) < certificate.distortion
    assert certificate.distortion < certificate.proved.distortion


def test_a_measurement_says_what_it_was_against(certified):
    assert "all 4,000 rows" in certified("lewis-bss", 1)[1].measured.against
    assert "whole tree" in certified("lewis-bss", 1, is_all=False)[1].measured.against


def test_the_lift_is_proved(certified):
    _, certificate = certified("lifted-bss", 4)
    assert certificate.kind == "proved"
    assert certificate.measured.distortion <= certificate.distortion < 0.01


def test_keeping_every_row_is_exact(certified):
    _, certificate = certified("uniform", 1, size=4000)
    assert (certificate.kind, certificate.distortion) == ("proved", 0)


@pytest.mark.parametrize(("method", "p"), [("lewis-bss", 1), ("lewis-bss", 2), ("uniform", 1)])
def test_a_certificate_survives_strict_json(certified, method, p):
    _, certificate = certified(method, p)
    text = json.dumps(certificate.to_dict(), allow_nan=False)
    assert Certificate.from_dict(json.loads(text)) == certificate
    assert "proved" in repr(certificate) and "measured" in repr(certificate)
