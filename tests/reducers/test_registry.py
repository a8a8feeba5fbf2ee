import subprocess
import sys

import numpy as np
import pytest

from streamcore.errors import InputError
from streamcore.reducers.contract import EXACT, Bounds, union
from streamcore.reducers.registry import METHODS, check_size, default_size, size_for


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("lewis-bss", 1, 50, 21), "size of 50 is too small for 21 .* at least 88"),
        (("lifted-bss", 4, 500, 21), "253 monomials.* at least 1,012"),
        (("lifted-bss", 6, 10**6, 21), "21 columns to 2,024 monomials.* at most 12 columns"),
        (("lifted-bss", 3, 2000, 2), "even p, but p is 3"),
        (("lewis-bs", 1, 2000, 2), "Did you mean 'lewis-bss'"),
    ],
)
def test_a_refusal_gives_figures(arguments, message):
    with pytest.raises(InputError, match=message):
        check_size(*arguments)


def test_default_size_is_200_a_column_and_at_least_2000():
    assert [default_size(width) for width in (1, 10, 21)] == [2000, 2000, 4200]


@pytest.mark.parametrize("method", METHODS)
def test_a_smaller_eps_gets_more_rows_and_every_size_is_accepted(method):
    sizes = [size_for(eps, method, 4, 5) for eps in (0.9, 0.1, 0.01)]
    assert sizes[0] < sizes[1] < sizes[2]
    check_size(method, 4, sizes[0], 5)


@pytest.mark.parametrize(("p", "eps"), [(1, 0.04), (3, 0.1)])
def test_the_size_for_an_eps_reaches_it(reduce, distortion, p, eps):
    rows = np.random.default_rng(0).standard_normal((10_000, 6))
    assert distortion(rows, reduce(rows, p, size_for(eps, "lewis-bss", p, 6)), p) < eps


def test_a_union_has_the_widest_of_its_bounds():
    assert union([Bounds(0.9, 1.3, 0.1), Bounds(0.8, 1.1, 0.2), EXACT]) == Bounds(0.8, 1.3, 0.2)
    assert union([]) == EXACT


def test_reducers_do_not_pay_for_importing_scipy():
    code = "import sys, streamcore.reducers.certificate; sys.exit('scipy' in sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)
