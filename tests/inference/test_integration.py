import numpy as np
import pytest
from scipy import stats

from fedinla.inla.hyper.calibration import Calibration
from fedinla.inla.hyper.clusters import Clusters
from fedinla.inla.hyper.copula import Copula
from fedinla.inla.hyper.designs import composite_design, fitted_design
from fedinla.inla.hyper.quantiles import Quantiles
from fedinla.inla.hyper.smoothing import smoothed
from fedinla.inla.hyper.surrogate import Surrogate
from fedinla.marginals import Mixture, variance_inflation
from tests.fits import engine, patients


@pytest.mark.parametrize("dimension", [1, 2, 3, 4, 5, 8, 17])
def test_designs_have_the_moments_of_the_normal(dimension):
    normal = Copula.split_normal(np.zeros(dimension), np.eye(dimension))
    draws = normal.draw(lambda theta: -(theta**2).sum(axis=1) / 2, 8192)
    for design, tolerance in ((composite_design(dimension), 1e-12), (fitted_design(draws, 4 * dimension), 0.1)):
        np.testing.assert_allclose(design.weights @ design.points, 0, atol=tolerance)
        np.testing.assert_allclose(
            (design.points.T * design.weights) @ design.points, np.eye(dimension), atol=tolerance
        )


def test_composite_designs_have_the_published_sizes():
    # Sanchez and Sanchez (2005): the runs of resolution V fractional factorials.
    runs = [len(composite_design(d).weights) - 2 * d - 1 for d in (2, 3, 4, 5, 6, 8, 11, 17)]
    assert runs == [4, 8, 16, 16, 32, 64, 128, 256]


def test_draws_find_a_long_tail_from_a_start_that_is_too_narrow():
    truth, centre, sd = stats.loggamma(0.5), np.zeros(1), np.array([0.3])
    copula = Copula.split_normal(centre, np.diag(sd**2))
    for _ in range(3):
        draws = copula.draw(lambda theta: truth.logpdf(theta[:, 0]), 4096)
        copula = draws.proposal(centre, sd)
    scores = np.array([-2.0, 0.0, 2.0])
    np.testing.assert_allclose(draws.marginals[0].at_score(scores), truth.ppf(stats.norm.cdf(scores)), atol=0.02)
    assert draws.log_evidence == pytest.approx(0, abs=0.01)


def banana(theta):
    """θ₀ is standard normal, and each other component is its square plus noise."""
    return stats.norm.logpdf(theta[:, 0]) + stats.norm.logpdf(theta[:, 1:], theta[:, :1] ** 2 / 2, 0.5).sum(axis=1)


def test_clusters_reach_curved_tails_that_a_copula_misses():
    copula = Copula.split_normal(np.zeros(4), 2 * np.eye(4))
    copula = copula.draw(banana, 8192).proposal(np.zeros(4), np.ones(4))
    plain = fitted = copula.draw(banana, 8192)
    for _ in range(2):
        theta, weights = Quantiles(lambda theta: theta, fitted).best_proposal()
        fitted = copula.draw(banana, 8192, clusters=Clusters.fitted(copula.scores(theta), weights))
    before, after = (np.abs(each.weights @ each.theta - [0, 0.5, 0.5, 0.5]).max() for each in (plain, fitted))
    assert after < min(before / 2, 0.04)
    assert fitted.log_evidence == pytest.approx(0, abs=0.03)


def test_the_density_at_a_sample_corrects_a_wrong_surrogate():
    def wrong(theta):
        return stats.norm.logpdf(theta, [0.2, 0, 0], [1, 0.85, 1]).sum(axis=1) + 0.3 * np.sin(5 * theta.sum(axis=1))

    copula, scores = Copula.split_normal(np.zeros(3), np.eye(3)), np.array([-1.96, 0, 1.96])
    draws, sample = copula.draw(wrong, 1 << 15), copula.draw(wrong, 2048)
    calibration = Calibration(draws.copula, sample, stats.norm.logpdf(sample.theta).sum(axis=1))
    corrected = calibration.corrected(draws)
    before, after = (np.abs([m.at_score(scores) - scores for m in d.marginals]).max() for d in (draws, corrected))
    assert before > 0.25
    assert after < 3 * Quantiles(lambda theta: theta, sample).errors(calibration.errors).max() < 0.08
    assert corrected.log_evidence == pytest.approx(0, abs=0.02)


def test_gradients_tell_the_surrogate_what_few_values_cannot():
    parameters = engine(patients(), formula="level ~ (1 | site/ward)", family="gaussian").model.parameters
    mode, sds, rng = parameters.start, np.full(3, 0.1), np.random.default_rng(0)
    slope = parameters.prior_derivatives(mode)[0]

    def log_density(theta):
        z = (theta - mode) / sds
        likelihood = 0.3 * z[:, 0] * z[:, 1] + (z[:, 2] ** 3 / 15 - (z**2).sum(axis=1) / 2) - (theta - mode) @ slope
        return likelihood + parameters.log_priors(theta).sum(axis=1)

    theta, others = mode + 1.5 * sds * rng.normal(size=(8, 3)), mode + sds * rng.normal(size=(200, 3))
    gradients = np.array([log_density(theta + h) - log_density(theta - h) for h in 1e-6 * np.eye(3)]).T / 2e-6
    gradients -= [parameters.prior_derivatives(point)[0] for point in theta]
    gradients[0], misses = np.nan, []
    for given in (None, gradients):
        surrogate = Surrogate(parameters, mode, np.diag(sds**2))
        surrogate.fit(theta, log_density(theta), given)
        misses.append(np.std(surrogate.evaluate(others) - log_density(others)))
    assert misses[1] < min(misses[0] / 3, 0.15)


def test_a_node_that_is_a_function_of_theta_gets_smooth_quantiles():
    truth, (scores, weights) = stats.loggamma(20.0), np.polynomial.hermite_e.hermegauss(7)
    means = truth.ppf(stats.norm.cdf(scores))[:, None]
    mixture = Mixture(weights / weights.sum(), means, np.full((7, 1), 1e-8), np.zeros((7, 1)))
    expected = [truth.mean(), truth.std(), *truth.ppf([0.025, 0.5, 0.975])]
    assert np.abs(mixture.summary()[0] - expected).max() > 0.2 * truth.std()
    np.testing.assert_allclose(smoothed(mixture).summary()[0], expected, atol=0.04 * truth.std())


@pytest.mark.parametrize("events", [1.5, 4.0, 100.0])
@pytest.mark.parametrize("sign", [1, -1])
def test_a_skewed_component_is_the_log_of_a_gamma(events, sign):
    truth, skew = stats.loggamma(events), np.array([[-sign / np.sqrt(events)]])
    mixture = Mixture(np.ones(1), np.array([[sign * truth.mean()]]), variance_inflation(skew) / events, skew)
    expected = [sign * truth.mean(), truth.std(), *np.sort(sign * truth.ppf([0.025, 0.5, 0.975]))]
    np.testing.assert_allclose(mixture.summary()[0], expected, atol=1e-3 * truth.std())


def test_quantiles_of_a_mixture_with_far_apart_components():
    weights, means, sds = np.array([0.3, 0.69, 0.01]), np.array([-5.0, 0.0, 40.0]), np.array([1e-4, 1.0, 10.0])
    mixture = Mixture(weights, means[:, None], sds[:, None] ** 2, np.zeros((3, 1)))
    quantiles = mixture.quantiles((0.4, 0.5, 0.975, 0.995))
    np.testing.assert_allclose(stats.norm.cdf(quantiles, means, sds) @ weights, [0.4, 0.5, 0.975, 0.995], atol=1e-4)
