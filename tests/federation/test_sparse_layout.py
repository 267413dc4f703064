"""Hospitals beside a large effect, through masks and policies."""

import pytest

from fedinla.inla.layout import with_sparse_layout
from fedinla.inla.rounds import Rounds
from fedinla.inla.setup import agree
from fedinla.model import Model
from fedinla.study import Study
from fedinla_client.policy import Policy
from tests.federation.consortium import assert_same_posterior, fit_locally
from tests.fits import by_site
from tests.model.catchments import admissions, area_effect

STUDY = Study.from_keys({"formula": "ill ~ x + (1 | site:hospital)", "family": "binomial", "effects": area_effect(800)})
THIN = Policy(min_node_rows=1, approval="automatic")


@pytest.fixture
def files(tmp_path):
    for name, frame in by_site(admissions(800, 18, 1_000)).items():
        frame.to_csv(tmp_path / f"{name}.csv", index=False)
    return {path.stem: path for path in sorted(tmp_path.glob("*.csv"))}


@pytest.mark.slow
def test_a_masked_fit_is_the_local_one_under_tags_that_only_the_sites_can_make(consortium, files):
    result, local = consortium.result(consortium.serve(files, THIN).submit(STUDY)), fit_locally(STUDY, files)
    assert result.summary["secure_aggregation"] and result.plan.crossed
    assert result.plan.anonymous != local.plan.anonymous
    assert result.plan.pairs == local.plan.pairs
    assert_same_posterior(result, local, 1e-3)


@pytest.mark.slow
def test_a_site_that_restarts_finds_its_groups_again(consortium, files):
    with consortium.serve(files, THIN).borrowed_sites(STUDY) as sites:
        model = with_sparse_layout(Model(STUDY, agree(STUDY, sites).plan), sites)
        point = model.parameters.start[None], model.latent_start[None], ()
        before = Rounds(model, sites).expand(*point)
        consortium.stop_site("s1")
        consortium.serve({"s1": files["s1"]}, THIN)
        assert Rounds(model, sites).expand(*point).curvature == pytest.approx(before.curvature, abs=1e-6)
