import numpy as np
import pytest
from scipy import stats

from fedinla.errors import InputError
from fedinla.hypers import Hyper
from fedinla.study.priors import Prior

THETA = np.linspace(-30, 30, 600_001)


def probability_below(text, kind, value):
    hyper = Hyper("h", kind)
    density = np.exp(Prior.parse("h", text).log_density(hyper, THETA))
    assert np.trapezoid(density, THETA) == pytest.approx(1, abs=1e-4)
    return np.trapezoid(density * (hyper.natural(THETA) < value), THETA)


@pytest.mark.parametrize(
    ("text", "kind", "value", "expected"),
    [
        ("pc(2, 0.05)", "sd", 2, 0.95),
        ("pc(0.5, 0.1)", "range", 0.5, 0.1),
        ("pc(0.7, 0.3)", "rho", -0.7, 0.15),
        ("gamma(2, 0.5)", "positive", 3, stats.gamma(2, scale=2).cdf(3)),
        ("lognormal(1, 0.5)", "sd", 2, stats.lognorm(0.5, scale=np.e).cdf(2)),
        ("normal(0, 2)", "sd", 1, stats.halfnorm(scale=2).cdf(1)),
        ("normal(0.5, 1)", "rho", 0, stats.truncnorm(-1.5, 0.5, loc=0.5).cdf(0)),
        ("beta(2, 5)", "probability", 0.3, stats.beta(2, 5).cdf(0.3)),
        ("lkj(2)", "rho", 0.4, stats.beta(2, 2).cdf(0.7)),
    ],
)
def test_a_prior_is_normalised_and_has_the_stated_tail(text, kind, value, expected):
    assert probability_below(text, kind, value) == pytest.approx(expected, abs=3e-4)


@pytest.mark.parametrize(
    "text", ["norml(0, 1)", "normal(0)", "normal(0, -1)", "pc(1, 2)", "gamma(a, 1)", "pc(nan, .1)", "3"]
)
def test_a_malformed_prior_is_named(text):
    with pytest.raises(InputError, match=r"prior of 'site\.sd'"):
        Prior.parse("site.sd", text)
