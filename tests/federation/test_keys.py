"""A renewed authority, and a member's new key."""

import errno
import json
import logging
import os
import shutil
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import replace
from datetime import timedelta
from pathlib import Path

import grpc
import pytest

from fedinla.consortium.analyst import Analyst
from fedinla.consortium.member import Member
from fedinla.errors import FedinlaError, RefusalError
from fedinla.wire.certificates import Role, der, has_expired, new_key
from fedinla.wire.channels import server_credentials
from fedinla.wire.failures import NotAMemberError
from fedinla.wire.v1 import federation_pb2 as pb
from fedinla.wire.v1 import federation_pb2_grpc as rpc
from fedinla_client.policy import Policy
from fedinla_server.authority import Authority
from tests.federation.consortium import FILES, QUICK, assert_same_posterior, fit_locally
from tests.federation.processes import run, until


def events(caplog):
    return [record.getMessage() for record in caplog.records]


@pytest.mark.slow
def test_a_served_site_outlives_the_authority_that_it_joined_under(consortium):
    home = consortium.home = consortium.home.renew_authority(timedelta(seconds=6))
    idle, first = consortium.join("bob", Role.ANALYST), consortium.join("UK")
    consortium.serve({"UK": FILES["UK"]})
    run("fedinla-coordinator", "renew-authority", "--home", home.folder)
    consortium.home = replace(home, authority=home.reread().authority)
    until(lambda: has_expired(first.authority))
    until(lambda: Member.load(first.home).authority == consortium.home.authority.certificate)
    assert Member.load(first.home).identity == first.identity
    outdated = {name for name, member in home.members.all().items() if member.old_authority}
    assert outdated == {"ada", "bob"}
    assert home.members.all()["bob"].old_authority == first.authority.not_valid_after_utc.timestamp()

    # ada holds an earlier certificate of the authority, and the other sites the newest.
    consortium.serve({name: FILES[name] for name in ("France", "Italy")})
    assert_same_posterior(consortium.result(consortium.submit()), fit_locally(QUICK))
    with pytest.raises(NotAMemberError, match=r"renewed authority\.pem"):
        Analyst(idle).statuses()
    shutil.copy(home.folder / "authority.pem", idle.home)
    assert Analyst(idle).statuses() == []
    assert home.members.all()["bob"].old_authority is None


def test_a_routine_renewal_is_logged_as_one(consortium, caplog):
    caplog.set_level(logging.INFO, "fedinla.federation")
    consortium.members["UK"] = replace(consortium.join("UK"), renew_at=time.time() + 0.3)
    consortium.serve({"UK": FILES["UK"]})
    until(lambda: events(caplog).count("connected") == 2)
    assert events(caplog).count("certificate renewed") == 2  # at both ends
    assert [record.getMessage() for record in caplog.records if record.levelno > logging.INFO] == []


@pytest.mark.slow
def test_a_served_site_changes_its_key_between_studies_and_peers_must_pin_it_anew(impatient):
    old = {name: impatient.join(name).identity.fingerprint for name in FILES}
    home = impatient.members["UK"].home

    def serve_france(pins):
        peers = {name: pin for name, pin in pins.items() if name != "France"}
        impatient.serve({"France": FILES["France"]}, Policy.unrestricted().model_copy(update={"peers": peers}))

    impatient.serve({name: FILES[name] for name in ("Italy", "UK")})
    study = impatient.submit(sites=list(FILES))
    assert study in run("fedinla", "renew", "--new-key", "--home", home, code=2).stderr
    serve_france(old)
    impatient.result(study)

    new = json.loads(run("fedinla", "renew", "--new-key", "--json", "--home", home).stdout)["fingerprint"]
    assert old["UK"] != new == impatient.home.members.all()["UK"].fingerprint
    with impatient.members["UK"].connect() as link, pytest.raises(NotAMemberError, match="replaced"):
        link.release()
    with pytest.raises(RefusalError, match="fingerprint of 'UK' is not the one pinned"):
        impatient.result(impatient.submit())
    impatient.stop_site("France")
    serve_france(old | {"UK": new})
    assert_same_posterior(impatient.result(impatient.submit()), fit_locally(QUICK))


@pytest.mark.parametrize("writes", range(5))
def test_a_change_of_key_that_is_cut_short_twice_locks_nobody_out(consortium, monkeypatch, writes):
    home, rename = consortium.members["ada"].home, os.replace
    for _ in range(2):
        left = iter(range(writes))

        def until_the_disk_fails(draft, path, left=left):
            if next(left, None) is None:
                raise OSError(errno.ENOSPC, "No space left on device")
            rename(draft, path)

        with monkeypatch.context() as patch, suppress(FedinlaError):
            patch.setattr(Path, "replace", until_the_disk_fails)
            Member.load(home).with_new_key()
        assert Analyst(Member.load(home)).statuses() == []
    assert consortium.analyst.statuses() == []  # It was made before, as in a Python session.
    assert Member.load(home).with_new_key().identity.fingerprint == consortium.home.members.all()["ada"].fingerprint


def test_with_an_older_coordinator_a_member_renews_and_keeps_its_key_and_authority(consortium):
    """It stands in for one that lacks ChangeKey. It also sends an authority with another key, which is passed over."""
    ada, key = consortium.members["ada"], new_key()
    foreign = Authority.create(lifetime=timedelta(days=9999)).certificate

    class Older(rpc.MembershipServicer):
        def Renew(self, request, context):
            return pb.Certificate(der=der(ada.certificate), authority=der(foreign))

    server = grpc.server(ThreadPoolExecutor(1))
    rpc.add_MembershipServicer_to_server(Older(), server)
    certificate = consortium.home.authority.certify_server(["127.0.0.1"], key.public_key())
    port = server.add_secure_port("127.0.0.1:0", server_credentials(ada.authority, certificate, key))
    server.start()
    renewed = replace(ada, address=replace(ada.address, port=port)).renewed()
    with pytest.raises(RefusalError, match=r"older release.*key is unchanged"):
        renewed.with_new_key()
    server.stop(None)
    assert (Member.load(ada.home).authority, Member.load(ada.home).identity) == (ada.authority, ada.identity)
