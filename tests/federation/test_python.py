"""`fedinla.connect`, against a real coordinator and real sites."""

import json
import runpy
import shutil
import warnings

import grpc
import numpy as np
import pandas as pd
import pytest

import fedinla
from fedinla.wire.certificates import new_key
from fedinla.wire.channels import server_credentials
from tests.docs.pages import blocks
from tests.federation.consortium import FILES, Consortium

KEYS = {"formula": "deaths ~ uvb + offset(log(expected))", "family": "poisson"}


@pytest.fixture
def ada(consortium):
    return fedinla.connect(consortium.members["ada"].home)


def assert_same(posterior, reference):
    np.testing.assert_allclose(posterior.fixed, reference.fixed, atol=1e-6)


def test_the_documented_block_gives_the_posterior_of_the_files(consortium, tmp_path, monkeypatch):
    consortium.serve()
    monkeypatch.setenv("FEDINLA_HOME", str(consortium.members["ada"].home))
    (code,) = (block.code for block in blocks("docs/python.md") if "fedinla.connect" in block.code)
    (tmp_path / "block.py").write_text(code.replace("melanoma", "rows"))
    names = runpy.run_path(str(tmp_path / "block.py"), {"fedinla": fedinla})
    assert_same(names["posterior"], fedinla.fit(KEYS, FILES))
    assert names["posterior"].summary["secure_aggregation"] and not names["posterior"].private
    assert names["consortium"].studies()["state"].to_dict() == {names["study"]: "finished"}


def test_the_list_has_the_sites_that_a_study_may_name(consortium, ada):
    assert ada.sites().empty and ada.studies().empty
    consortium.serve({"UK": FILES["UK"]})
    consortium.join("late")
    consortium.join("gone")
    consortium.home.members.revoke("gone")
    assert ada.sites().to_dict("index") == {
        "UK": {"connected": True, "version": fedinla.__version__, "data": ["rows"]},
        "late": {"connected": False, "version": "", "data": []},
    }
    with pytest.raises(fedinla.RefusalError, match="role site"):
        fedinla.connect(consortium.members["UK"].home).sites()


def test_a_coordinator_without_the_call_is_said_to_be_older(consortium, tmp_path):
    key, server = new_key(), grpc.server(None)
    certificate = consortium.home.authority.certify_server(["127.0.0.1"], key.public_key())
    credentials = server_credentials(consortium.members["ada"].authority, certificate, key)
    port = server.add_secure_port("127.0.0.1:0", credentials)
    server.start()
    consortium.callback(server.stop, None)
    record = shutil.copytree(consortium.members["ada"].home, tmp_path / "copy") / "member.json"
    record.write_text(json.dumps({**json.loads(record.read_text()), "address": f"127.0.0.1:{port}"}))
    with pytest.raises(fedinla.RefusalError, match="older release, which cannot list"):
        fedinla.connect(record.parent).sites()


def test_a_timeout_leaves_the_study_open_until_it_is_cancelled(consortium, ada):
    consortium.join("late")
    with pytest.warns(fedinla.FitWarning, match="With one site") as caught:
        study = ada.submit(KEYS, "rows", sites="late")
    assert caught[0].filename == __file__
    with pytest.raises(TimeoutError, match="Waiting for late"):
        ada.wait(study, timeout=0)
    assert ada.status(study)["state"] == "proposed"
    assert ada.cancel(study)["state"] == "cancelled"
    with pytest.raises(fedinla.FedinlaError, match="cancelled"):
        ada.wait(study)


@pytest.mark.filterwarnings("ignore::fedinla.FitWarning")
def test_an_update_adds_a_site(consortium, ada):
    consortium.serve()
    first = ada.submit(KEYS, sites=["France", "Italy"], method="recursive")
    before = ada.wait(first).summary["rows"]
    after = ada.wait(ada.submit(KEYS, sites="UK", update=first)).summary["rows"]
    france, italy, uk = (len(pd.read_csv(file)) for file in FILES.values())
    assert (before, after) == (france + italy, france + italy + uk)


def test_at_least_goes_on_without_a_site_that_cannot(consortium, ada, tmp_path):
    (tmp_path / "other.csv").write_text("a,b\n1,2\n")
    consortium.serve({**FILES, "other": tmp_path / "other.csv"})
    with pytest.warns(fedinla.FitWarning):
        assert_same(ada.wait(ada.submit(KEYS, at_least=np.int64(3))), fedinla.fit(KEYS, FILES))
    with pytest.raises(fedinla.InputError, match="Site 'other'"):
        ada.wait(ada.submit(KEYS))


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"data": pd.DataFrame({"deaths": [1]})}, "name of a data set"),
        ({"sites": []}, "List the sites"),
        ({"at_least": 2.5}, "whole number"),
        ({"update": "0123456789ab"}, "which rows are new"),
        ({"famly": "poisson"}, "famly"),
    ],
)
def test_bad_options_submit_nothing(ada, options, words):
    with pytest.raises(fedinla.InputError, match=words):
        ada.submit(KEYS, **options)
    assert ada.studies().empty


def test_a_site_that_has_never_connected_is_not_left_out_silently(tmp_path):
    with Consortium(tmp_path) as consortium:
        consortium.serve().join("Spain")
        ada, keys = fedinla.connect(consortium.members["ada"].home), {"formula": "deaths ~ uvb", "family": "poisson"}
        with pytest.warns(fedinla.FitWarning, match="never connected, and so were not asked: Spain. "):
            ada.cancel(ada.submit(keys))
        with warnings.catch_warnings(action="error"):
            ada.cancel(ada.submit(keys, sites=list(FILES)))
