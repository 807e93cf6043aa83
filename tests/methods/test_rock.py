import pytest

import fastpost as fp
from fastpost.methods.rock import coefficients


@pytest.mark.parametrize(
    ("stages", "c2", "alpha"),
    [
        (2, 0.0717692615, 0.1332896048),
        (3, 0.0353908954, 0.1277574551),
        (12, 0.0083664018, 0.1127764940),
    ],
)
def test_psk_rock_coefficients(stages, c2, alpha):
    found = coefficients(fp.PSKRock(stages))
    assert (found.c**2, found.alpha) == pytest.approx((c2, alpha), abs=1e-9)
