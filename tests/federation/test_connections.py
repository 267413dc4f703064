"""Web proxies, dead connections, and two daemons for one site."""

import base64
import json
import os
import shutil
import signal
import time
from dataclasses import replace
from datetime import timedelta

import grpc
import pytest

from fedinla.errors import InputError
from fedinla.wire.addresses import Address
from fedinla.wire.certificates import Role
from fedinla.wire.channels import PING_MILLISECONDS, open_channel
from fedinla.wire.proxies import proxy_for
from fedinla.wire.v1 import federation_pb2 as pb
from fedinla.wire.v1 import federation_pb2_grpc as rpc
from fedinla_client import demo
from tests.federation.consortium import FILES
from tests.federation.processes import Command, run, until
from tests.federation.proxy import Proxy, WebProxy

NO_PROXIES = dict.fromkeys(
    ("grpc_proxy", "https_proxy", "HTTPS_PROXY", "http_proxy", "no_grpc_proxy", "no_proxy", "NO_PROXY"), ""
)
# It leads to this machine's loopback with no look-up, and yet is not a loopback address.
ELSEWHERE = "0.0.0.0"


@pytest.fixture
def web(consortium):
    proxy = WebProxy(consortium.coordinator.port)
    yield proxy
    proxy.close()


@pytest.mark.slow
def test_joining_and_calling_go_through_the_proxy_unless_the_host_is_excepted(consortium, web, tmp_path):
    home = consortium.home.add_host(ELSEWHERE, advertise=True)
    invitation = home.invite("bob", Role.ANALYST, timedelta(hours=1)).encode()
    env = NO_PROXIES | {"HTTPS_PROXY": f"http://bob:s%40cret@127.0.0.1:{web.port}", "FEDINLA_HOME": str(tmp_path / "b")}
    web.refusing = True
    told = run("fedinla", "join", invitation, env=env, code=1).stderr
    assert "The proxy did not connect" in told and f"through the proxy 127.0.0.1:{web.port}" in told
    assert "cret" not in told
    web.refusing = False
    run("fedinla", "join", invitation, env=env)
    assert web.connections == 1
    assert web.requests[-1].startswith(f"CONNECT {home.advertise} ")
    assert base64.b64encode(b"bob:s@cret").decode() in web.requests[-1]
    run("fedinla", "status", env=env | {"NO_PROXY": "example.org"})
    assert web.connections == 2
    run("fedinla", "status", env=env | {"NO_PROXY": f"example.org, {ELSEWHERE}"})
    assert web.connections == 2


@pytest.mark.slow
def test_a_rehearsal_goes_through_no_proxy(web, tmp_path):
    env = NO_PROXIES | dict.fromkeys(("HTTPS_PROXY", "https_proxy"), f"http://127.0.0.1:{web.port}")
    run("fedinla", "rehearse", demo.STUDY, *FILES.values(), "--no-report", "--out", tmp_path / "out", env=env)
    assert web.requests == []


@pytest.mark.parametrize(
    ("address", "exceptions", "direct"),
    [
        ("hub.example.org:7443", "", False),
        ("hub.example.org:7443", "*", True),
        ("hub.example.org:7443", "a.test, .Example.org", True),
        ("hub.example.org:7443", "*.example.org", True),
        ("hub.example.org:7443", "ample.org,", False),
        ("hub.example.org:7443", "hub.example.org:7443", True),
        ("hub.example.org:7443", "hub.example.org:443", False),
        ("192.0.2.10:7443", "192.0.2.0/24", True),
        ("192.0.2.10:7443", "192.0.3.0/24,192.0.2.1", False),
        ("[2001:db8::1]:7443", "[2001:db8::1]", True),
        ("localhost:7443", "", True),
        ("[::1]:7443", "", True),
    ],
)
def test_which_addresses_are_dialled_directly(monkeypatch, address, exceptions, direct):
    for name, value in (NO_PROXIES | {"HTTPS_PROXY": "proxy.test:3128", "NO_PROXY": exceptions}).items():
        monkeypatch.setenv(name, value)
    assert proxy_for(Address.parse(address)) == ("" if direct else "http://proxy.test:3128")


@pytest.mark.slow
def test_a_silent_connection_is_given_up_after_four_intervals_which_are_a_minute(consortium):
    site, proxy = consortium.join("north"), Proxy(consortium.coordinator.port)
    address = replace(site.address, port=proxy.port)
    with open_channel(address, site.authority, site.certificate, site.key, ping_milliseconds=500) as channel:
        stream = rpc.ParticipationStub(channel).Attend(pb.Offer(), timeout=30)  # gRPC's own limit is 60 s.
        next(stream)
        proxy.hold_after(0)
        with pytest.raises(grpc.RpcError, match="timeout") as caught:
            next(stream)
    assert caught.value.code() == grpc.StatusCode.UNAVAILABLE
    assert 4 * PING_MILLISECONDS == 60_000
    proxy.close()


@pytest.mark.slow
def test_a_second_daemon_on_a_copy_of_the_home_is_named_and_kept_out(consortium, tmp_path):
    home = consortium.join("UK").home
    copy = shutil.copytree(home, tmp_path / "copy")
    (policy := tmp_path / "policy.toml").write_text(
        'approval = "automatic"\nrequire_secure_aggregation = false\nmin_sites = 1\n'
    )

    def serve(home):
        flags = "--data", f"rows={FILES['UK']}", "--policy", policy, "--no-report", "--home", home
        consortium.callback((daemon := Command("fedinla", "site", "serve", *flags)).kill)
        return daemon

    def health(home):
        command = Command("fedinla", "site", "health", "--json", "--home", home)
        until(lambda: not command.alive)
        return command.wait(code=0 if command.stdout else 1).stdout or command.stderr

    assert "No daemon" in health(home)
    first = serve(home)
    until(lambda: '"awaiting_steward": 0' in health(home))
    second = serve(copy)
    assert "Another daemon is connected as 'UK', from a copy" in second.await_event("not connected")["cause"]
    until(lambda: "Another daemon" in health(copy))
    assert consortium.result(consortium.submit()).fixed.names == ("Intercept", "uvb")
    assert not (copy / "audit.jsonl").exists()

    os.kill(first.pid, signal.SIGSTOP)
    (home / "daemon.json").write_text(json.dumps({"format": 1, "time": time.time() - 600, "trouble": ""}))
    assert "stopped reporting" in health(home)
    first.kill()
    assert "No daemon" in health(home)
    second.await_event("connected")


def test_an_older_site_that_answers_from_two_homes_is_named_too(impatient):
    north = impatient.join("north")
    study = impatient.submit(sites=["north"])
    impatient.home.studies.first_data_tag(study, "north", b"under one home's salt")
    with north.connect() as link, pytest.raises(InputError), link.calling():
        next(link.participation.Work(iter([pb.FromSite(seat=pb.Seat(id=study, data_tag=b"under another's"))])))
    assert "two daemons run on copies of one home" in impatient.ended(study).failure.message
