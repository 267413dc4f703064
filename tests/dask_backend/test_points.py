"""The points' factorisations on real workers, with the rows in this process, as a coordinator has it."""

import gc
import os
import signal

import numpy as np
import pytest

from fedinla.cluster.connection import NO_DASHBOARD, connected
from fedinla.inla.workers import workers_for
from fedinla.linalg import NotPositiveDefiniteError
from fedinla.model import Model
from fedinla.model.field import Field
from tests.federation.processes import until
from tests.fits import by_site, distance, fit, patients

pytest.importorskip("distributed")
from fedinla.cluster.workers import on_cluster

KEYS = {"formula": "level ~ x + (1 | doctor)", "family": "gaussian", "variance": "var"}


@pytest.fixture(scope="module")
def plain():
    return fit(by_site(patients()), **KEYS)


@pytest.fixture
def field(plain):
    return Field(Model(plain.study, plain.plan))


@pytest.fixture
def point(plain):
    return plain.support.theta[0], plain.support.curvature[0]


def holders(client):
    return [worker for worker, keys in client.has_what().items() if any("fedinla-factor" in key for key in keys)]


def process_id(field, factor):
    return os.getpid()


def refuse_on_workers(field, factor, home):
    if os.getpid() != home:
        raise MemoryError("no room")
    return factor.log_det


@pytest.mark.slow
def test_a_fit_does_not_depend_on_where_its_points_are(client, plain):
    with on_cluster(client, pytest.fail, from_flops=0):
        assert distance(fit(by_site(patients()), **KEYS), plain) < 1e-9


def test_points_are_dealt_among_the_workers_and_stay_there(client, field, point):
    client.wait_for_workers(2)
    with on_cluster(client, pytest.fail, from_flops=0):
        workers = workers_for(field)
    factors = workers.each(lambda _: workers.factor(*point), range(4))
    homes = [factor.apply(process_id) for factor in factors]
    assert set(homes) == set(client.run(os.getpid).values())
    assert workers.each(lambda factor: factor.apply(process_id), factors) == homes

    dense = np.linalg.inv(
        field.pattern.matrix(field.posterior_precision(field.precision(point[0]), point[1])).toarray()
    )
    layout = field.model.layout
    np.testing.assert_allclose(factors[0].covariance(), dense[layout.rows, layout.cols], atol=1e-12)
    there, here, local = np.random.default_rng(0), np.random.default_rng(0), field.factor(*point)
    for _ in range(2):
        np.testing.assert_allclose(factors[1].sample(there, 2), local.sample(here, 2), atol=1e-12)
    with pytest.raises(NotPositiveDefiniteError):
        workers.factor(point[0], -point[1])

    del factors
    gc.collect()
    until(lambda: not holders(client))


def test_a_small_field_stays_in_this_process(client, field, point):
    with on_cluster(client, pytest.fail):
        assert workers_for(field).factor(*point).apply(process_id) == os.getpid()


@pytest.mark.slow
def test_a_lost_workers_factor_is_made_again_on_another(client, field, point):
    client.wait_for_workers(2)
    with on_cluster(client, pytest.fail, from_flops=0):
        factor = workers_for(field).factor(*point)
    home, before = factor.apply(process_id), factor.selected_inverse()
    os.kill(home, signal.SIGKILL)
    assert np.array_equal(factor.selected_inverse(), before)
    assert factor.apply(process_id) not in (home, os.getpid())


def test_an_error_on_the_cluster_brings_the_work_home(client, field, point):
    notes = []
    with on_cluster(client, notes.append, from_flops=0):
        factor = workers_for(field).factor(*point)
    assert factor.apply(refuse_on_workers, os.getpid()) == pytest.approx(factor.log_det, abs=1e-9)
    assert notes == ["The factorisations go on without the Dask cluster: MemoryError: no room"]


@pytest.mark.slow
def test_a_scheduler_that_goes_away_costs_only_time(field, point):
    from distributed import LocalCluster

    options, notes = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_kwargs": dict(NO_DASHBOARD)}, []
    with (
        LocalCluster(n_workers=1, processes=False, protocol="tcp://", **options) as brief,
        connected(brief.scheduler_address, 1, timeout_seconds=1) as client,
        on_cluster(client, notes.append, from_flops=0),
    ):
        factor = workers_for(field).factor(*point)
        before = factor.selected_inverse()
        brief.close()
        assert np.array_equal(factor.selected_inverse(), before)
    assert len(notes) == 1
