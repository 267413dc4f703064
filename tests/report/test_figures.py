import numpy as np
import pytest

from fedinla.report.charts import Scale
from fedinla.report.figures import ratios, rounded
from fedinla.report.text import aligned


@pytest.mark.parametrize(
    ("values", "spread", "expected"),
    [
        ([1.2345, -0.001], 0.25, ["1.23", "0.00"]),
        ([123456.7], 300, ["123457"]),
        ([1.23456e-9], 2e-11, ["1.235e-09"]),
        ([2.0, np.inf], np.nan, ["2", "inf"]),
    ],
)
def test_digits_follow_the_uncertainty(values, spread, expected):
    assert rounded(np.array(values), spread) == expected


def test_a_ratio_never_rounds_to_zero_or_overflows():
    assert ratios(np.array([-20.0, 0, 900])) == ["2.06e-09", "1", "1.01e+304"]


@pytest.mark.parametrize("as_ratio", [False, True])
def test_ticks_lie_on_the_axis_at_the_value_that_they_name(as_ratio):
    rng = np.random.default_rng(0)
    for _ in range(500):
        scale = Scale.covering(10 ** rng.uniform(-5, 2) * rng.normal(size=2), as_ratio=as_ratio)
        at, named = np.array([(value, float(label)) for value, label in scale.ticks]).T
        assert 2 <= len(at) <= 7 and all(0 <= scale.percent(value) <= 100 for value in at)
        np.testing.assert_allclose(named, np.exp(at) if as_ratio else at, rtol=1e-9, atol=1e-15)


def test_columns_line_up_under_wide_and_control_characters():
    assert aligned([["東京", "1"], ["a\nb", "22"], ["x", "3"]], right=[1]) == ["東京   1", "a\\nb  22", "x      3"]
