import numpy as np
import pandas as pd
import pytest

from fedinla.errors import FitError, InputError
from fedinla.inla.search.analytic import AnalyticDerivatives
from tests.fits import engine, fit, patients

FIELD = {
    "model": "matern",
    "coordinates": ["x", "var"],
    "mesh": {"box": [-4, 0, 4, 1], "max_edge": 2, "margin": 1},
    "over": {"model": "ar1", "index": "doctor", "range": [0, 4]},
}
WALK = {"model": "rw2", "index": "region", "range": [1, 8], "over": {"model": "iid", "index": "arm"}}


@pytest.mark.parametrize(
    "keys",
    [
        {"formula": "cost ~ x", "family": "gamma", "effects": {"field": FIELD, "walk": WALK}},
        {"formula": "clumped ~ x + (1 + x | site:ward) + (1 | region)", "family": "negative_binomial"},
    ],
    ids=["shared", "private"],
)
def test_the_analytic_gradient_is_that_of_the_density(keys):
    conditionals = engine(patients(), **keys)
    theta = conditionals.model.parameters.start + 0.1
    steps = 1e-4 * np.vstack([np.zeros(len(theta)), np.eye(len(theta)), -np.eye(len(theta))])
    centre, *points = conditionals.find_modes(theta + steps, np.zeros((len(steps), conditionals.model.size)), 1e-16)
    taylor = AnalyticDerivatives(conditionals).at(theta, centre.mode, None)
    above, below = np.reshape([point.log_density for point in points], (2, -1))
    np.testing.assert_allclose(taylor.gradient, (above - below) / 2e-4, atol=1e-3)
    np.testing.assert_allclose(taylor.mode_jacobian[:, 0], (points[0].mode - centre.mode) / 1e-4, atol=1e-3)


@pytest.mark.parametrize(
    ("formula", "family"),
    [
        ("ill ~ x + (1 | site:ward)", "binomial"),
        ("count ~ x + arm + (1 | site/ward)", "poisson"),
        ("clumped ~ x + (1 | site:ward)", "negative_binomial"),
        ("level ~ x + (1 | site:ward)", "gaussian"),
    ],
)
def test_a_small_mixed_model_takes_few_rounds(formula, family):
    result = fit(patients(rows=600, sites=8), formula=formula, family=family)
    assert result.summary["rounds"] <= 10
    assert result.summary["diagnostics"]["estimated_error_sd"] < 0.06


def warnings_of(frame, formula, family="binomial", **keys):
    return " ".join(fit(frame, formula=formula, family=family, **keys).summary["warnings"])


def test_collinear_terms_are_named():
    frame = patients().assign(double=lambda rows: 2 * rows.x + 1, same=3.0)
    assert "'x', 'double' are collinear" in warnings_of(frame, "ill ~ x + arm + double")
    assert "'same' never varies" in warnings_of(frame, "level ~ x + same", "gaussian")
    assert "'arm[d]' never varies" in warnings_of(frame, "ill ~ arm", factors={"arm": list("abcd")})
    assert not warnings_of(frame, "ill ~ x * arm + I(x^2)")


@pytest.mark.parametrize("random", ["", "+ (1 | site:ward)"])
@pytest.mark.parametrize("priors", [{}, {"fixed": "normal(0, 2.5)"}, {"fixed": "normal(0, 1000)"}])
def test_separation_is_named(random, priors):
    frame = patients()
    no_events = frame.assign(ill=frame.ill * (frame.arm != "c"), count=frame["count"] * (frame.arm != "c"))
    assert "rising as 'arm[c]' grows" in warnings_of(no_events, f"ill ~ x + arm {random}", priors=priors)
    assert "rising as 'arm[c]' grows" in warnings_of(no_events, f"count ~ x + arm {random}", "poisson", priors=priors)
    assert "rising as 'x' grows" in warnings_of(frame.assign(ill=1 * (frame.x > 0)), f"ill ~ x {random}", priors=priors)


def test_one_event_or_a_strong_prior_is_no_separation():
    frame = patients()
    frame.loc[frame.index[frame.arm == "c"][1:], "ill"] = 0
    frame.loc[frame.index[frame.arm == "c"][0], "ill"] = 1
    assert "Separation" not in warnings_of(frame, "ill ~ x + arm")
    assert "Separation" not in warnings_of(patients(), "ill ~ x + arm", priors={"fixed": "normal(0, 0.01)"})


def test_a_hyperparameter_that_runs_away_is_named_and_the_fit_says_so():
    result = fit(patients().assign(level=lambda rows: 2 * rows.x), formula="level ~ x", family="gaussian")
    assert not result.summary["converged"]
    assert "did not converge" in result.summary["warnings"][0]
    assert "'family.sd'" in result.summary["warnings"][0]


def test_an_effect_that_nothing_identifies_is_named():
    effects = {
        "walk": {"model": "rw2", "index": "region", "range": [1, 8], "over": WALK["over"] | {"levels": list("abcd")}}
    }
    with pytest.raises(FitError, match="not positive definite at the effect 'walk'"):
        fit(patients(), formula="level ~ 1", family="gaussian", effects=effects)


def test_the_search_finds_a_mode_far_from_its_start():
    frame = patients().assign(
        big=lambda rows: np.round(1e5 * np.exp(4 * rows.level)), tight=lambda r: r.x + 1e-5 * r.level
    )
    assert fit(frame, formula="big ~ x + (1 | site:ward)", family="poisson").summary["converged"]
    result = fit(frame, formula="tight ~ x", family="gaussian")
    assert result.hyper.values[0, 0] == pytest.approx(1e-5 * np.std(frame.level - 0.5 * frame.x), rel=0.05)


@pytest.mark.parametrize(
    ("keys", "remedy"),
    [
        ({"priors": {"site:wards.sd": "pc(1, 0.1)"}}, "Did you mean 'site:ward.sd'"),
        ({"priors": {"x": "gamma(1, 1)"}}, "Use normal"),
        ({"priors": {"site:ward.sd": "beta(1, 1)"}}, "cannot have a beta prior"),
        ({"per_site": ["family.sd"]}, "no hyperparameter of a family"),
        ({"variants": {"v": {"sites": ["s9"]}}}, "does not take part"),
    ],
)
def test_a_name_that_the_model_lacks_gets_its_remedy(keys, remedy):
    with pytest.raises(InputError, match=remedy):
        fit(patients(), formula="ill ~ x + (1 | site:ward)", family="binomial", **keys)


def test_a_factor_whose_sites_share_no_label_is_named():
    frame = patients(sites=2)
    translated = frame.assign(arm=frame.arm.where(frame.site == "s0", frame.arm.map({"a": "x", "b": "y", "c": "z"})))
    assert "No label of 'arm' occurs at two sites" in warnings_of(translated, "ill ~ arm")
    assert not warnings_of(frame.assign(arm=frame.site), "ill ~ arm")


@pytest.mark.parametrize("sd", [1, 10, 100, 10_000])
def test_separation_in_a_table_of_counts_is_named(sd):
    frame = pd.DataFrame({"site": ["a", "b"], "y": [0, 40], "n": [100, 500], "treated": [1, 0]})
    assert "rising as 'treated' grows" in warnings_of(
        frame, "y ~ treated", trials="n", priors={"fixed": f"normal(0, {sd})"}
    )
