import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from fedinla.effects.base import LabelAxis
from fedinla.effects.grouped import GroupCovariance, GroupedEffect
from tests.effects.test_models import check_against_dense

NAMES = ("Intercept", "x", "z", "w")


@pytest.mark.parametrize(
    ("coefficients", "correlated", "names"),
    [
        (NAMES[:1], True, "sd"),
        (NAMES[1:2], True, "x.sd"),
        (NAMES[:2], False, "sd x.sd"),
        (NAMES[:2], True, "sd x.sd rho"),
        (NAMES[:3], True, "sd x.sd z.sd Intercept.x.rho Intercept.z.rho x.z.rho"),
    ],
)
def test_against_dense(coefficients, correlated, names):
    covariance, count = GroupCovariance(coefficients, correlated), len(coefficients)
    assert [hyper.name for hyper in covariance.hypers] == names.split()
    theta = np.random.default_rng(0).normal(0, 0.7, len(covariance.hypers))
    natural, upper = covariance.natural(theta[None])[0], np.zeros((count, count))
    if correlated:
        upper[np.triu_indices(count, 1)] = natural[count:]
    matrix = (np.eye(count) + upper + upper.T) * np.outer(np.exp(theta[:count]), natural[:count])
    assert_allclose(covariance.root(theta[None])[0], np.linalg.cholesky(matrix), atol=1e-12)
    model = GroupedEffect(LabelAxis(("g",), ("a", "b", "c")), covariance)
    check_against_dense(model, theta, np.kron(np.linalg.inv(matrix), np.eye(3)), np.zeros((0, 3 * count)))


def test_theta_holds_partial_correlations():
    covariance, theta = GroupCovariance(NAMES, True), np.random.default_rng(1).normal(size=(1, 10))
    root = covariance.root(theta)[0]
    for (i, j), value in zip(covariance.pairs, theta[0, 4:], strict=True):
        rows = root[[*range(i + 1), j]]
        precision = np.linalg.inv(rows @ rows.T)
        assert_allclose(-precision[-1, -2] / np.sqrt(precision[-1, -1] * precision[-2, -2]), np.tanh(value))


def test_default_priors_give_every_correlation_the_marginal_of_lkj_2():
    covariance, rng = GroupCovariance(NAMES, True), np.random.default_rng(2)
    shapes = [float(hyper.default_prior.removeprefix("lkj(")[:-1]) for hyper in covariance.hypers[4:]]
    partial = 2 * rng.beta(shapes, shapes, (50_000, 6)) - 1
    correlations = covariance.natural(np.hstack([np.zeros((50_000, 4)), np.arctanh(partial)]))[:, 4:]
    assert stats.kstest(correlations, stats.beta(3, 3, loc=-1, scale=2).cdf).statistic.max() < 0.008
