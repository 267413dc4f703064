"""Data at the edge of what a model can use give a sane result or a plain warning."""

from itertools import product

import numpy as np
import pytest

from fedinla.labels import joined_label
from fedinla.report.pages import draw_pages
from tests.fits import fit, fit_with_private, patients, row

METHODS = ["exact", "consensus", "recursive"]


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("width", [10, 100])
def test_a_level_without_events_leaves_the_other_coefficients_alone(method, width):
    frame = patients(rows=120, sites=2)
    frame["count"] *= frame.arm != "c"
    keys = {"formula": "count ~ x + arm + (1 | site)", "family": "poisson", "priors": {"fixed": f"normal(0, {width})"}}
    result, private = fit_with_private(frame, method, **keys)
    without = fit(frame[frame.arm != "c"], **keys)
    for name in without.fixed.names:
        found, expected = row(result.fixed, name), row(without.fixed, name)
        assert np.abs(found[:2] - expected[:2]).max() < 0.3 * expected[1], name
    assert -3 * width < row(result.fixed, "arm[c]")[0] < -3
    assert all(np.isfinite(own.effects["site"].values).all() for own in private.values())
    if method != "recursive":
        assert any("'arm[c]'" in warning and "no events" in warning for warning in result.summary["warnings"])


@pytest.mark.parametrize("method", METHODS)
def test_counts_that_are_all_zero_give_finite_tables_and_a_report(method):
    frame = patients(rows=80, sites=2).assign(count=0)
    result, private = fit_with_private(frame, method, formula="count ~ x + (1 | site)", family="poisson")
    assert -30 < row(result.fixed, "Intercept")[0] < -5  # the prior's sd is 10
    assert all(np.isfinite(own.effects["site"].values).all() for own in private.values())
    assert "never varies" in draw_pages(result, private)["report.html"]


@pytest.mark.parametrize(
    ("keys", "warned"),
    [
        ({"formula": "same ~ x", "family": "gaussian"}, True),
        ({"formula": "none ~ x", "family": "binomial", "trials": "none"}, True),
        ({"formula": "same ~ x", "family": "gaussian", "variance": "var"}, False),
        ({"formula": "level ~ x", "family": "gaussian"}, False),
    ],
)
def test_a_constant_response_is_named(keys, warned):
    warnings = fit(patients(rows=40).assign(same=3.0, none=0), **keys).summary["warnings"]
    assert any("response" in warning and "never varies" in warning for warning in warnings) == warned


@pytest.mark.parametrize("factors", [{}, {"a": ["p", "p:q"], "b": ["q:r", "r"]}])
def test_colons_in_labels_do_not_merge_the_groups_of_two_sites(factors):
    frame = patients(rows=60, sites=2)
    frame = frame.assign(a=frame.site.map({"s0": "p:q", "s1": "p"}), b=frame.site.map({"s0": "r", "s1": "q:r"}))
    keys = {"formula": "level ~ x + (1 | a:b)", "family": "gaussian"}
    result = fit(frame, **keys, factors=factors)
    plain = fit(frame.assign(a=frame.site, b="r"), **keys)
    for label, twin in (('"p:q":r', "s0:r"), ("p:q:r", "s1:r")):
        np.testing.assert_allclose(row(result.effects["a:b"], label), row(plain.effects["a:b"], twin), atol=0.01)


def test_different_combinations_have_different_labels():
    words = ["".join(letters) for length in (1, 2, 3) for letters in product('a:"', repeat=length)]
    assert len(set(map(joined_label, product(words, repeat=3)))) == len(words) ** 3
    assert joined_label(("monday", "10:30")) == "monday:10:30"
