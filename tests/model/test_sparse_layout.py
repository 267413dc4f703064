"""A sparse layout beside private or crossed effects changes the cost, and no answer."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.stats import multivariate_normal

from fedinla import InputError, Posterior
from fedinla.errors import RefusalError
from fedinla.inla.conditional import Conditionals
from fedinla.inla.layout import why_dense, with_sparse_layout
from fedinla.inla.rounds import Rounds
from fedinla.inla.setup import agree
from fedinla.local.site import Site
from fedinla.methods.exact import fit_exact
from fedinla.model import Model
from fedinla.model.field import Field
from fedinla.plan import packed_integers, unpacked_integers
from fedinla.results.archive import result_from_bytes, result_to_bytes
from fedinla.study import Study
from fedinla.tables import read_table
from tests.fits import InProcessSites, by_site, distance, fit, in_process, indicators
from tests.model.catchments import DENSE, SPARSE, admissions, area_effect, fit_under

FRAME = admissions()
WITHIN = area_effect(contains=["site:patient"])
MONTH = {"month": {"model": "iid", "index": "month"}}
HOSPITALS = {"formula": "level ~ x + (1 | site:hospital)", "family": "gaussian", "effects": area_effect()}


def engine(limits, frame=FRAME, **keys):
    study = Study.from_keys(keys)
    sites = in_process(study, by_site(frame))
    model = with_sparse_layout(Model(study, agree(study, sites).plan), sites, limits)
    return Conditionals(Field(model), Rounds(model, sites))


def at_mode(conditionals, theta):
    return conditionals.find_modes(theta[None], conditionals.model.latent_start[None], 1e-14)[0]


def assert_same_fit(first, second, sds):
    (found, private), (expected, wanted) = first, second
    assert distance(found, expected) < sds
    assert found.summary["criteria"] == pytest.approx(expected.summary["criteria"], abs=10 * sds)
    assert found.summary["log_marginal_likelihood"] == pytest.approx(
        expected.summary["log_marginal_likelihood"], abs=10 * sds
    )
    for site, own in wanted.items():
        for term, table in own.effects.items():
            assert private[site].effects[term].names == table.names
            assert (np.abs(private[site].effects[term].values - table.values) < sds * table.values[:, 1:2]).all()


@pytest.mark.parametrize("patients", [False, True])
def test_the_evidence_and_the_covariance_are_those_of_dense_algebra(patients):
    effects = {"area": {"model": "iid", "index": "area", "range": [1, 60]}}
    effects["area"] |= {"contains": ["site:patient"]} if patients else {}
    formula = "level ~ 1 + (1 | site:hospital)" + " + (1 | site:patient)" * patients
    conditionals = engine(
        SPARSE, formula=formula, family="gaussian", effects=effects, priors={"Intercept": "normal(0, 2)"}
    )
    model = conditionals.model
    assert [effect.name for effect in model.anonymous] == ["site:hospital"]
    theta = model.parameters.start + np.linspace(-0.3, 0.4, len(model.parameters))
    sds, point = (
        dict(zip(model.parameters.names, model.natural(theta[None])[0], strict=True)),
        at_mode(conditionals, theta),
    )

    areas = 1.0 * (FRAME.area.to_numpy()[:, None] == np.arange(1, 61))
    blocks = [2 * np.ones((len(FRAME), 1)), sds["area.sd"] * areas]
    blocks += [sds[f"{term.name}.sd"] * indicators(FRAME, *term.grouping) for term in model.private]
    total = sum(block @ block.T for block in blocks) + sds["family.sd"] ** 2 * np.eye(len(FRAME))
    evidence = multivariate_normal(cov=total).logpdf(FRAME.level)
    assert point.log_density - model.parameters.log_priors(theta).sum() == pytest.approx(evidence, abs=1e-7)
    gain, nodes = sds["area.sd"] ** 2 * np.linalg.solve(total, areas).T, model.effects[0].nodes
    np.testing.assert_allclose(point.mode[nodes], gain @ FRAME.level, atol=1e-9)
    covariance = point.factor.solve(np.eye(model.size))[nodes, nodes]
    np.testing.assert_allclose(covariance, sds["area.sd"] ** 2 * (np.eye(60) - gain @ areas), atol=1e-10)


ONE_WITHOUT = {"plain": {"sites": ["s0"], "formula": "ill ~ x"}}


@pytest.mark.parametrize(
    ("formula", "family", "keys"),
    [
        ("ill ~ x + (1 + x | site:hospital)", "binomial", {"effects": area_effect() | MONTH}),
        ("count ~ x + (1 | site:hospital) + (1 | site:month)", "poisson", {"effects": area_effect()}),
        ("ill ~ x + (1 | site/hospital) + (1 + x | site:patient)", "binomial", {"effects": WITHIN | MONTH}),
        ("ill ~ x + (1 | site:hospital)", "binomial", {"effects": area_effect(), "variants": ONE_WITHOUT}),
        ("ill ~ x + (1 | site:patient)", "binomial", {"effects": WITHIN, "variants": ONE_WITHOUT}),
        ("Surv(time, died) ~ x + (1 | site:hospital)", "cox", {"effects": area_effect(), "cuts": [0.5, 1]}),
    ],
    ids=["slopes", "crossed", "nested", "not at one site", "patients not at one site", "cox"],
)
def test_each_answer_is_that_of_the_dense_layout(formula, family, keys):
    sparse = engine(replace(SPARSE, crossed_entries=10**9), formula=formula, family=family, **keys)
    dense = engine(DENSE, formula=formula, family=family, **keys | {"effects": keys["effects"] | area_effect()})
    size, found = dense.model.size, []
    assert sparse.model.layout.nnz < dense.model.layout.nnz
    for each in (sparse, dense):
        theta = each.model.parameters.start + np.linspace(-0.3, 0.4, len(each.model.parameters))
        point = at_mode(each, theta)
        covariance = point.factor.selected_inverse()[each.field.on_layout]
        directions = point.factor.solve(np.eye(each.model.size, 2))
        arguments = theta[None], point.mode[None], (), covariance[None]
        corrected = each.rounds.correct(*arguments, point.mode[None], directions[None])
        (slopes,) = each.rounds.sensitivity(theta[None], point.mode[None], (), covariance[None])
        of_nodes = point.mode, covariance[each.model.layout.diagonal], corrected.gradient_shift[0]
        of_nodes += corrected.own_cubes[0], slopes.trace_gradient
        second = each.rounds.second_order(*arguments[:2], covariance[None])
        of_nodes += (second.skews[0],)
        assert second.skews.any()
        sums = point.log_density, slopes.theta_gradient, corrected.cubes, second.value
        found.append([*sums, *(x[:size] for x in of_nodes)])
    for one, other in zip(*found, strict=True):
        np.testing.assert_allclose(one, other, rtol=1e-4, atol=1e-5)


@pytest.fixture(scope="module")
def hospitals():
    return fit_under(SPARSE, FRAME, **HOSPITALS)


@pytest.mark.slow
def test_a_fit_with_anonymous_groups_is_the_dense_one_when_stored_and_in_predictions(hospitals):
    (result, private), dense = hospitals, fit_under(DENSE, FRAME, **HOSPITALS)
    assert (result.plan.format, dense[0].plan.format) == (3, 2)
    assert_same_fit(hospitals, dense, 1e-6)
    found, expected = Posterior(result_from_bytes(result_to_bytes(result)), private), Posterior(*dense)
    rows = FRAME[FRAME.site == "s1"][:8].assign(area=np.arange(1, 60, 8))
    for options in ({}, {"private": True, "site": "s1"}):
        pd.testing.assert_frame_equal(found.predict(rows, **options), expected.predict(rows, **options), atol=1e-6)
    draws = found.sample(2000, seed=1)
    assert draws["x"].std() == pytest.approx(found.fixed.sd["x"], rel=0.06)


def test_other_secrets_and_another_split_give_the_same_posterior(hospitals):
    study = Study.from_keys(HOSPITALS)
    split = by_site(FRAME.assign(site=np.where(FRAME.hospital < 2, "a", "b")))
    sites = {name: Site(study, [read_table(rows, name)]) for name, rows in split.items()}
    sites["a"].secret = b"other"
    result = fit_exact(study, InProcessSites(sites), lambda message: None, limits=SPARSE)
    assert result.plan.anonymous != hospitals[0].plan.anonymous
    assert distance(result, hospitals[0]) < 1e-6


def test_patients_within_areas_are_integrated_by_quadrature_as_before():
    keys = {"formula": "ill ~ x + (1 | site:patient)", "family": "binomial"}
    sparse, dense = engine(DENSE, **keys, effects=WITHIN | MONTH), engine(DENSE, **keys, effects=area_effect() | MONTH)
    layout, x = sparse.model.layout, np.sin(np.arange(sparse.model.size))[None]
    found, expected = (each.rounds.expand(sparse.model.parameters.start[None] + 1, x, (7,)) for each in (sparse, dense))
    assert layout.nnz < 7 * layout.size
    np.testing.assert_allclose(found.gradient, expected.gradient, atol=1e-10)
    whole = dense.model.layout.matrix(expected.curvature[0]).toarray()
    np.testing.assert_allclose(layout.matrix(found.curvature[0]).toarray(), whole, atol=1e-10)


@pytest.mark.slow
def test_a_whole_fit_with_patients_within_areas_is_that_of_the_dense_layout():
    keys = {"formula": "ill ~ x + (1 | site:patient)", "family": "binomial"}
    dense = fit_under(DENSE, FRAME, **keys, effects=area_effect())
    assert_same_fit(fit_under(SPARSE, FRAME, **keys, effects=WITHIN), dense, 1e-6)


@pytest.mark.slow
def test_private_hospitals_get_the_posterior_of_shared_ones():
    keys = {"family": "poisson", "effects": area_effect()}
    result, private = fit_under(SPARSE, FRAME, formula="count ~ x + (1 | site:hospital)", **keys)
    shared = fit(FRAME, formula="count ~ x + (1 | hospital)", **keys)
    own = {
        name: row
        for each in private.values()
        for table in each.effects.values()
        for name, row in zip(table.names, table.values, strict=True)
    }
    hospitals = np.array([own[f"s{int(label) % 3}:{label}"] for label in shared.effects["hospital"].names])
    found = [result.fixed.values, result.hyper.values, result.effects["area"].values, hospitals]
    for values, table in zip(found, [shared.fixed, shared.hyper, *shared.effects.values()], strict=True):
        assert (np.abs(values - table.values) / table.values[:, 1:2]).max() < 0.05


def test_a_patient_in_two_areas_is_an_error_whose_line_stays_at_the_site():
    moved = FRAME.copy()
    moved.loc[5, "area"] = moved.area[5] % 60 + 1
    with pytest.raises(InputError, match=r"'site:patient' has rows in several nodes of 'area'.*`contains`") as caught:
        fit(moved, formula="ill ~ (1 | site:patient)", family="binomial", effects=WITHIN)
    assert moved.site[5] in caught.value.message and "line" in caught.value.detail


@pytest.mark.parametrize(
    ("formula", "family", "words"),
    [
        ("ill ~ (1 | site:patients)", "binomial", "not among the private terms.*'site:patients'"),
        ("ill ~ (1 | patient)", "binomial", "The formula has none"),
        ("Surv(time, died) ~ strata(site) + (1 | site:patient)", "cox", "risk sets link"),
    ],
)
def test_contains_must_name_a_private_term(formula, family, words):
    with pytest.raises(InputError, match=words):
        Study.from_keys({"formula": formula, "family": family, "effects": WITHIN})


def test_the_refusal_of_a_dense_study_gives_the_key_that_makes_it_sparse():
    frame = pd.DataFrame(
        {"site": "a", "area": np.arange(7_000) % 6_000 + 1, "patient": np.arange(7_000) % 6_000, "y": 1}
    )
    keys = {"formula": "y ~ (1 | site:patient)", "family": "poisson"}
    with pytest.raises(RefusalError, match=r'too large.*add contains = \["site:patient"\] to \[effects.area\]'):
        fit(frame, **keys, effects=area_effect(6_000))
    assert (
        engine(DENSE, frame, **keys, effects=area_effect(6_000, contains=["site:patient"])).model.layout.nnz == 12_001
    )


def test_a_fit_that_stays_dense_says_why_before_the_wait():
    class Told(Exception):
        pass

    def progress(note):
        if "slow" in note:
            raise Told(note)

    keys = {"formula": "level ~ x + (1 | site:patient)", "family": "gaussian"}
    study = Study.from_keys(keys | {"effects": area_effect(800)})
    with pytest.raises(Told, match=r'holds 322,003 numbers.*add contains = \["site:patient"\] to \[effects.area\]'):
        fit_exact(study, in_process(study, by_site(FRAME)), progress)
    assert not list(why_dense(engine(SPARSE, **keys, effects=WITHIN).model, SPARSE))
    assert not list(why_dense(engine(SPARSE, **HOSPITALS).model, SPARSE))
    (note,) = why_dense(engine(DENSE, **HOSPITALS).model, SPARSE)
    assert "policy" in note and "contains" not in note


def test_crossed_effects_have_just_the_pairs_that_rows_have():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"site": rng.choice(["a", "b"], 9_000), "g": np.arange(9_000) % 7_000, "y": 1})
    frame["h"] = rng.permutation(9_000) % 6_000
    model = engine(SPARSE, frame, formula="y ~ (1 | g) + (1 | h)", family="poisson").model
    (g, h), ((first, second),) = model.effects, model.structure.occupied()
    labels = np.array(g.labels, int)[first - g.nodes.start], np.array(h.labels, int)[second - h.nodes.start]
    listed = set(zip(*labels, strict=True))
    assert listed == set(zip(frame.g, frame.h, strict=True))
    assert model.layout.nnz == 2 * model.size - 1 + len(listed)


@pytest.mark.slow
def test_a_crossed_fit_predicts_at_pairs_that_no_row_had():
    frame = admissions(120, 40)
    keys = {"formula": "level ~ x + (1 | hospital)", "family": "gaussian", "effects": area_effect(120)}
    sparse, dense = fit_under(SPARSE, frame, **keys), fit_under(DENSE, frame, **keys)
    assert sparse[0].summary["bytes_sent"] < dense[0].summary["bytes_sent"] / 4
    assert_same_fit(sparse, dense, 1e-6)
    rows = frame[:20].assign(area=121 - frame.area[:20])
    pd.testing.assert_frame_equal(Posterior(*sparse).predict(rows), Posterior(*dense).predict(rows), atol=1e-6)


def test_an_older_site_keeps_the_dense_layout_or_is_named():
    class Older(InProcessSites):
        def lacking(self, feature):
            return ("s1",) if feature in ("anonymous-groups", "occupied-pairs") else ()

    def agreed(areas):
        study = Study.from_keys(HOSPITALS | {"effects": area_effect(areas)})
        sites = Older({name: Site(study, [read_table(rows, name)]) for name, rows in by_site(FRAME).items()})
        return with_sparse_layout(Model(study, agree(study, sites).plan), sites, SPARSE).plan

    assert agreed(60).format == 2
    with pytest.raises(RefusalError, match=r"'s1' must upgrade.*anonymous-groups"):
        agreed(6_000)


def test_a_plan_that_lacks_a_sites_pair_is_refused():
    study = Study.from_keys({"formula": "level ~ (1 | hospital)", "family": "gaussian", "effects": area_effect(120)})
    sites = in_process(study, by_site(admissions(120, 40)))
    plan = with_sparse_layout(Model(study, agree(study, sites).plan), sites, SPARSE).plan
    model = Model(study, plan.model_copy(update={"pairs": packed_integers(unpacked_integers(plan.pairs, 10**6)[1:])}))
    with pytest.raises(RefusalError, match="pairs of nodes do not fit"):
        Rounds(model, sites).expand(model.parameters.start[None], model.latent_start[None], ())


@pytest.mark.parametrize("text", ["AAAA", "?", packed_integers(np.arange(11)), packed_integers(np.arange(5))[:-8]])
def test_packed_integers_that_are_damaged_or_too_many_are_refused(text):
    with pytest.raises(ValueError):
        unpacked_integers(text, 10)
