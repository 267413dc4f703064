"""A coordinator with a scheduler of its own."""

import logging

import numpy as np
import pandas as pd
import pytest

from fedinla.errors import InputError
from fedinla.results import result_from_bytes
from fedinla.study import Study
from fedinla.wire.v1 import federation_pb2 as pb
from fedinla_server import fitting
from tests.fits import distance, in_process

pytest.importorskip("distributed")


def fitted(levels, **options):
    """A factor's coefficients are dense, so 700 of them are worth sending."""
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"y": rng.normal(size=2 * levels), "g": np.arange(2 * levels) % levels, "v": 1.0})
    study = Study.from_keys({"formula": "y ~ factor(g)", "family": "gaussian", "variance": "v"})
    proposal, sites = pb.Proposal(study=study.to_json(), method="exact"), in_process(study, {"a": rows})
    return result_from_bytes(fitting.fit(proposal, sites, lambda line: None, b"", **options))


@pytest.mark.slow
def test_its_workers_factorise_and_the_result_is_the_same(client):
    from distributed import get_task_stream

    fitting.check_scheduler(client.scheduler.address)
    with get_task_stream(client) as stream:
        result = fitted(700, scheduler=client.scheduler.address)
    assert any("fedinla-point" in task["key"] for task in stream.data)
    assert distance(result, fitted(700)) < 1e-9


def test_a_study_goes_on_without_the_scheduler(caplog):
    with caplog.at_level(logging.WARNING, "fedinla.federation"):
        assert distance(fitted(3, scheduler="bogus://"), fitted(3)) == 0
    assert [record.message for record in caplog.records] == ["without the cluster"]


@pytest.mark.parametrize("address", ["local", "bogus://"])
def test_it_does_not_start_with_a_bad_address(address):
    with pytest.raises(InputError, match="Give an address"):
        fitting.check_scheduler(address)
