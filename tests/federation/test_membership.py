"""Who gets through the handshake, and what each role may then do."""

import stat
import time
from dataclasses import replace
from datetime import timedelta

import grpc
import pytest

from fedinla.consortium.analyst import Analyst
from fedinla.consortium.link import Link
from fedinla.consortium.member import Member, enrol
from fedinla.errors import InputError, RefusalError
from fedinla.wire import limits
from fedinla.wire.certificates import Role, key_pem, new_key, pem
from fedinla.wire.channels import open_channel, server_credentials
from fedinla.wire.failures import NotAMemberError, UnavailableError
from fedinla.wire.v1 import federation_pb2 as pb
from fedinla.wire.v1 import federation_pb2_grpc as rpc
from fedinla_server.authority import Authority
from fedinla_server.gatekeeper import ROLES
from tests.federation.consortium import FILES
from tests.federation.processes import until
from tests.federation.proxy import Proxy

HOUR = timedelta(hours=1)
DIRECT = [("grpc.enable_http_proxy", 0)]


def code_of(channel, method="/fedinla.v1.Studies/List"):
    """Of a call with one empty message, whatever the method's kind."""
    call = channel.stream_stream(method)(iter([b""]), timeout=10)
    try:
        next(call, None)
    except grpc.RpcError as error:
        return error.code()
    call.cancel()
    return grpc.StatusCode.OK


def test_only_a_certificate_from_the_authority_passes_the_handshake(consortium):
    ada, address = consortium.members["ada"], str(consortium.home.advertise)
    forged = Authority.create().certify_client("ada", Role.ANALYST, ada.key.public_key(), HOUR)
    expired = consortium.home.authority.certify_client("ada", Role.ANALYST, ada.key.public_key(), -HOUR / 2)

    def code_with(*identity):
        credentials = grpc.ssl_channel_credentials(pem(ada.authority), *identity)
        with grpc.secure_channel(address, credentials, DIRECT) as channel:
            return code_of(channel)

    assert code_with(key_pem(ada.key), pem(ada.certificate)) == grpc.StatusCode.OK
    assert code_with() == grpc.StatusCode.UNAVAILABLE
    assert code_with(key_pem(ada.key), pem(forged)) == grpc.StatusCode.UNAVAILABLE
    assert code_with(key_pem(ada.key), pem(expired)) == grpc.StatusCode.UNAVAILABLE
    with grpc.insecure_channel(address, DIRECT) as channel:
        assert code_of(channel) == grpc.StatusCode.UNAVAILABLE


@pytest.mark.parametrize("impostor", ["another authority", "a member"])
def test_a_member_accepts_only_the_coordinator_as_server(consortium, impostor):
    ada, site, key = consortium.members["ada"], consortium.join("127.0.0.1"), new_key()
    foreign = Authority.create().certify_server(["127.0.0.1"], key.public_key())
    identity = (site.certificate, site.key) if impostor == "a member" else (foreign, key)
    server = grpc.server(None)
    port = server.add_secure_port("127.0.0.1:0", server_credentials(ada.authority, *identity))
    server.start()
    with replace(ada, address=replace(ada.address, port=port)).connect() as link:
        assert code_of(link.channel) == grpc.StatusCode.UNAVAILABLE  # Past the handshake it would be UNIMPLEMENTED.
    server.stop(None)


def test_each_role_can_make_only_its_own_calls(consortium):
    invitation = consortium.home.invite("new", Role.SITE, HOUR)
    reading = {"Renew", "ChangeKey", "List", "Watch", "GetProposal", "GetResult", "GetRelease"}
    allowed = {
        Link(invitation.address, invitation.authority, invitation.ticket, invitation.ticket_key): {"Enrol"},
        consortium.members["ada"].connect(): {*reading, "Submit", "Cancel", "ListSites"},
        consortium.join("north").connect(): {*reading, "Attend", "Report", "Work"},
    }
    services = pb.DESCRIPTOR.services_by_name.values()
    methods = {f"/{service.full_name}/{method.name}" for service in services for method in service.methods}
    assert methods <= set(ROLES)
    for link, names in allowed.items():
        with link:
            passed = {
                method for method in methods if code_of(link.channel, method) != grpc.StatusCode.PERMISSION_DENIED
            }
        assert {method.split("/")[-1] for method in passed} == names


def test_a_certificate_for_a_key_that_is_not_on_record_is_refused(consortium):
    key = new_key()
    certificate = consortium.home.authority.certify_client("ada", Role.ANALYST, key.public_key(), HOUR)
    with pytest.raises(NotAMemberError):
        Analyst(replace(consortium.members["ada"], certificate=certificate, key=key)).statuses()


def test_members_see_only_their_own_studies(consortium):
    study = consortium.serve().submit(sites=["France", "Italy"])
    consortium.result(study)
    assert [status.id for status in Analyst(consortium.members["Italy"]).statuses()] == [study]
    for outsider in (consortium.members["UK"], consortium.join("bob", Role.ANALYST)):
        client = Analyst(outsider)
        assert client.statuses() == []
        with outsider.connect() as link:
            for call in (client.status, client.result, link.proposal):
                with pytest.raises(InputError, match="has no study"):
                    call(study)
    with pytest.raises(InputError, match="has no study"):
        client.cancel(study)


def test_one_site_cannot_answer_as_another(impatient):
    """No message has a sender's name. All that a site can do is answer twice, which leaves the other awaited."""
    north, _, outsider = (impatient.join(name) for name in ("north", "south", "outsider"))
    study = impatient.submit(sites=["north", "south"], unmasked=True)
    accept = pb.Position(id=study, stance=pb.Position.STANCE_ACCEPTED)
    with outsider.connect() as link:
        with pytest.raises(InputError, match="has no study"), link.calling():
            next(link.participation.Work(iter([pb.FromSite(seat=pb.Seat(id=study))])))
        with pytest.raises(InputError, match="has no study"), link.calling():
            link.participation.Report(accept)
    with north.connect() as link:
        link.participation.Report(accept)
        link.participation.Report(accept, metadata=[("site", "south"), ("x509_common_name", "south")])
        assert until(lambda: list(impatient.analyst.status(study).waiting)) == ["south"]
        blame = pb.Failure(message="Site 'south' refuses.")
        link.participation.Report(pb.Position(id=study, stance=pb.Position.STANCE_FAILED, failure=blame))
    assert impatient.ended(study).failure.message.startswith("Site 'north': ")


def test_keys_are_private_and_a_member_s_never_reaches_the_coordinator(consortium):
    ada = consortium.members["ada"]
    for path in (ada.home / "member.key", *consortium.home.folder.glob("[as]*.[ks]*")):
        assert stat.S_IMODE(path.stat().st_mode) == 0o600, path
    secret = ada.key.private_numbers().private_value.to_bytes(32, "big")
    for path in consortium.home.folder.iterdir():
        assert secret not in path.read_bytes()
        assert key_pem(ada.key) not in path.read_bytes()


def test_joining_can_be_repeated_after_a_lost_reply(consortium, tmp_path, monkeypatch):
    invitation = consortium.home.invite("north", Role.SITE, HOUR)

    def lose(*arguments):
        enrol(*arguments)
        raise UnavailableError("cut")

    with monkeypatch.context() as patch, pytest.raises(UnavailableError):
        patch.setattr("fedinla.consortium.member.enrol", lose)
        Member.join(invitation, tmp_path / "north")
    enrolled = consortium.home.members.all()["north"].fingerprint
    assert [Member.join(invitation, tmp_path / "north").identity.fingerprint for _ in range(2)] == [enrolled] * 2


def test_a_home_is_not_taken_over_by_another_name(consortium):
    with pytest.raises(InputError, match="already belongs to 'ada'"):
        Member.join(consortium.home.invite("bob", Role.ANALYST, HOUR), consortium.members["ada"].home)


def test_enrolment_attempts_are_limited(consortium, tmp_path):
    invitation = consortium.home.invite("north", Role.SITE, HOUR)
    with Link(invitation.address, invitation.authority, invitation.ticket, invitation.ticket_key) as link:
        for _ in range(limits.ENROLMENT_ATTEMPTS):
            with pytest.raises(InputError, match="signing request"), link.calling():
                link.membership.Enrol(pb.SigningRequest(der=b"nonsense"))
    with pytest.raises(RefusalError, match="tried 5 times"):
        Member.join(invitation, tmp_path / "north")


def test_a_new_invitation_voids_the_old_and_needs_a_revocation_once_joined(consortium, tmp_path):
    old, new = (consortium.home.invite("north", Role.SITE, HOUR) for _ in range(2))
    with pytest.raises(RefusalError, match="replaced"):
        Member.join(old, tmp_path / "north")
    first = Member.join(new, tmp_path / "north")
    with pytest.raises(InputError, match="already a member"):
        consortium.home.invite("north", Role.SITE, HOUR)
    consortium.home.members.revoke("north")
    second = Member.join(consortium.home.invite("north", Role.SITE, HOUR), tmp_path / "north")
    assert Analyst(second).statuses() == []
    with first.connect() as link, pytest.raises(NotAMemberError):
        link.release()


def test_a_served_site_renews_halfway_and_keeps_its_key(consortium):
    first = consortium.join("UK")
    assert first.certificate.not_valid_after_utc.timestamp() - first.renew_at == pytest.approx(182.5 * 86400, abs=600)
    with consortium.home.database.transaction() as sql:
        sql.execute("UPDATE members SET expires = ? WHERE name = 'UK'", (time.time() + 3600,))
    consortium.members["UK"] = replace(first, renew_at=time.time() + 0.5)
    consortium.serve({"UK": FILES["UK"]})
    until(lambda: Member.load(first.home).certificate != first.certificate)
    renewed = Member.load(first.home)
    assert renewed.identity == first.identity
    assert consortium.home.members.all()["UK"].expires == renewed.certificate.not_valid_after_utc.timestamp()
    assert consortium.result(consortium.submit(sites=["UK"])).fixed.names == ("Intercept", "uvb")


def test_an_idle_stream_carries_pings_and_is_not_dropped_for_them(consortium):
    site, proxy = consortium.join("north"), Proxy(consortium.coordinator.port)
    address = replace(site.address, port=proxy.port)
    with open_channel(address, site.authority, site.certificate, site.key, ping_milliseconds=1000) as channel:
        stream = rpc.ParticipationStub(channel).Attend(pb.Offer())
        next(stream)
        for _ in range(5):  # By default, gRPC hangs up after the third.
            time.sleep(0.05)
            before = proxy.passed["up"]
            until(lambda before=before: proxy.passed["up"] > before or not stream.is_active())
        assert stream.is_active()
        assert proxy.connections == 1
    proxy.close()


def test_proxy_variables_do_not_divert_loopback(consortium, monkeypatch):
    trap = Proxy(consortium.coordinator.port)
    for variable in ("grpc_proxy", "https_proxy", "http_proxy"):
        monkeypatch.setenv(variable, f"http://127.0.0.1:{trap.port}")
    for variable in ("no_grpc_proxy", "no_proxy"):
        monkeypatch.delenv(variable, raising=False)
    assert consortium.analyst.statuses() == []
    assert trap.connections == 0
    trap.close()
