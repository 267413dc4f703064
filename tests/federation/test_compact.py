"""A large field over the network: fewer bytes, and the same posterior."""

import numpy as np
import pandas as pd
import pytest

from fedinla.backends.inprocess import InProcessSites
from fedinla.errors import RefusalError
from fedinla.features import PIECES, WIDTHS
from fedinla.inla.rounds import Rounds
from fedinla.inla.setup import agree
from fedinla.methods.exact import fit_exact
from fedinla.model import Model
from fedinla.model.implied import implied_entries
from fedinla.release import own_features
from fedinla.sites import Request, Summary
from fedinla.study import Study
from fedinla.wire.v1 import federation_pb2 as pb
from fedinla_client.audit import AuditLog
from fedinla_client.audit.events import Answered
from fedinla_server.rounds.exchange import Exchange
from fedinla_server.rounds.remote_sites import RemoteSites
from fedinla_server.run import Run
from fedinla_server.store.rounds import Rounds as StoredRounds
from tests.federation.consortium import answer_with, assert_same_posterior, fit_locally, local_sites
from tests.model.catchments import SPARSE, admissions, area_effect, fit_under

AREAS = 500
YEARS = {"model": "rw1", "index": "year", "range": [1, 4]}
BY_YEAR = {"model": "iid", "index": "ward", "over": {**YEARS, "model": "ar1"}}


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder, rng, size = tmp_path_factory.mktemp("map"), np.random.default_rng(3), 1500
    lines = (f"{k + 1} 2 {(k - 1) % AREAS + 1} {(k + 1) % AREAS + 1}" for k in range(AREAS))
    (folder / "ring.graph").write_text("\n".join([str(AREAS), *lines]))
    risk = 0.4 * np.sin(np.arange(AREAS) / 9) + rng.normal(0, 0.2, AREAS)
    for name in "abc":
        area, x = rng.integers(AREAS - 20, size=size), rng.normal(size=size)
        rows = {"area": area + 1, "x": x, "year": rng.integers(1, 5, size), "ward": area % 5}
        pd.DataFrame({**rows, "y": rng.poisson(np.exp(2 + 0.2 * x + risk[area]))}).to_csv(folder / name, index=False)
    return {name: folder / name for name in "abc"}


@pytest.fixture(scope="module")
def study(files):
    area = {"model": "bym2", "index": "area", "graph": str(files["a"].with_name("ring.graph"))}
    return Study.from_keys({"formula": "y ~ x", "family": "poisson", "effects": {"area": area}})


def model_of(study, sites):
    return Model(study, agree(study, sites).plan)


@pytest.mark.parametrize(
    ("formula", "effects", "nodes"),
    [
        ("y ~ x", {"field": BY_YEAR, "trend": YEARS}, 1 + 4),
        ("y ~ x + (1 | ward) + (1 | site:area)", {"field": BY_YEAR}, 1 + 5),
        ("y ~ 0 + x + (x | ward)", {"trend": YEARS}, 0),
        ("y ~ x + (1 | ward)", {"trend": YEARS}, 1),
        ("y ~ x", {"trend": {**YEARS, "sites": ["a", "b"]}}, 0),
    ],
)
def test_implied_entries_are_those_that_the_sites_compute(files, formula, effects, nodes):
    study = Study.from_keys({"formula": formula, "family": "poisson", "effects": effects})
    model = model_of(study, sites := InProcessSites(local_sites(study, files)))
    x = np.random.default_rng(0).normal(0, 0.3, (1, model.size))
    answer = Rounds(model, sites).expand(model.parameters.start[None], x, ())
    of_nodes, of_entries = implied_entries(model)
    is_implied = of_nodes.sum(axis=1) != 0
    assert is_implied.sum() == nodes
    assert (is_implied[model.layout.rows] | is_implied[model.layout.cols])[of_entries.sum(axis=1) != 0].all()
    for matrix, values in [(of_nodes, answer.gradient[0]), (of_entries, answer.curvature[0])]:
        left_out = matrix.sum(axis=1) != 0
        assert left_out.sum() >= nodes
        np.testing.assert_allclose((matrix @ (values * ~left_out))[left_out], values[left_out], 1e-10, 1e-8)


@pytest.mark.slow
def test_a_map_takes_a_quarter_of_the_bytes_unless_a_site_is_older(consortium, files, study, monkeypatch):
    compact = consortium.serve(files).result(consortium.submit(study))
    older = pb.Release(features=own_features() - {PIECES, WIDTHS})
    accept = Run.accept
    monkeypatch.setattr(
        Run, "accept", lambda self, site, release: accept(self, site, older if site == "b" else release)
    )
    full = consortium.result(consortium.submit(study))
    ours, theirs = (each.summary["bytes_by_site"]["a"] for each in (compact, full))
    assert ours["sent"] < theirs["sent"] / 4
    assert ours["received"] < theirs["received"] * 0.6
    assert_same_posterior(compact, full, 1e-6)
    assert_same_posterior(compact, fit_locally(study, files), 1e-6)


@pytest.mark.slow
def test_private_hospitals_beside_a_map_give_the_posterior_of_one_process(consortium, tmp_path):
    keys = {"formula": "count ~ x + (1 | site:hospital)", "family": "poisson", "effects": area_effect(400)}
    frame, study = admissions(areas=400, hospitals=9, patients=2500), Study.from_keys(keys)
    files = {name: tmp_path / f"{name}.csv" for name in frame.site.unique()}
    for name, file in files.items():
        frame[frame.site == name].to_csv(file, index=False)
    plain = fit_under(SPARSE, frame, **keys)[0]
    with consortium.serve(files).borrowed_sites(study) as sites:
        masked = fit_exact(study, sites, lambda _: None, limits=SPARSE)
    assert masked.summary["bytes_sent"] < plain.summary["bytes_sent"]
    assert masked.summary["criteria"] == pytest.approx(plain.summary["criteria"], abs=1e-4)
    assert_same_posterior(masked, plain, 1e-5)


def test_a_wild_point_is_asked_again_under_new_masks_and_replays_alike(consortium, files, study):
    model = model_of(study, local := InProcessSites(local_sites(study, files)))
    theta = model.parameters.start[None]

    def curvatures(sites):
        rounds = Rounds(model, sites)
        return [rounds.expand(theta, (model.latent_start * level)[None], ()).curvature for level in (1, 1.1, 9, 1, 1)]

    with consortium.serve(files).borrowed_sites(study) as remote:
        first = curvatures(remote)
        (study_id,) = {each.id for each in consortium.analyst.statuses()}
        # No site is seated at this exchange, so only the store can answer.
        exchange = Exchange(
            remote.names, True, consortium.folder, consortium.coordinator.scheduler.around.settings.grace
        )
        stored = StoredRounds(consortium.home.database, study_id)
        restarted = RemoteSites(exchange, stored, lambda *_: pytest.fail("A site was asked."), lambda write: write())
        restarted.features = remote.features
        np.testing.assert_array_equal(curvatures(restarted), first)
        assert restarted.traffic == remote.traffic
    for got, plain in zip(first, curvatures(local), strict=True):
        np.testing.assert_allclose(got, plain, 0, 1e-13 * plain.max())
    events = AuditLog(consortium.members["a"].home / "audit.jsonl").events(study_id)
    sent = [each for each in events if isinstance(each, Answered)]
    assert len(sent) == len({each.digest for each in sent}) == 6
    assert sent[2].request == sent[3].request
    assert sent[1].size == sent[2].size < sent[3].size < sent[0].size


def test_a_site_rounds_only_the_arrays_that_its_own_questions_allow(consortium, monkeypatch):
    answer_with(monkeypatch, lambda site, request: Summary({"criteria": np.ones(1000)}))
    request = Request("finish", expects={"criteria": (1000,)}, compact={"criteria": None})
    with consortium.serve().borrowed_sites() as sites:
        sites.ask(request)
        with pytest.raises(RefusalError, match="a sum that must be exact"):
            sites.ask(request)
