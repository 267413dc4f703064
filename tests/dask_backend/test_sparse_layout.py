import pytest

from fedinla.backends.cluster import DaskSites
from fedinla.methods.exact import fit_exact
from fedinla.study import Study
from tests.fits import by_site, distance
from tests.model.catchments import SPARSE, admissions, area_effect, fit_under

KEYS = {"formula": "level ~ x + (1 | site:hospital)", "family": "gaussian", "effects": area_effect()}


@pytest.mark.slow
def test_anonymous_groups_give_the_fit_of_one_process(client, tmp_path):
    for name, frame in by_site(admissions()).items():
        frame.to_csv(tmp_path / f"{name}.csv", index=False)
    study, files = Study.from_keys(KEYS), {path.stem: {path.stem: path} for path in tmp_path.glob("*.csv")}
    result = fit_exact(study, DaskSites(client, study, files), lambda line: None, limits=SPARSE)
    assert result.plan.anonymous
    assert distance(result, fit_under(SPARSE, admissions(), **KEYS)[0]) < 1e-6
