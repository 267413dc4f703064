"""Invitations, addresses, names and causes: the text that crosses between organisations."""

import random
import textwrap
from datetime import timedelta
from pathlib import Path

import pytest

from fedinla.errors import FedinlaError, FitError, InputError, RefusalError
from fedinla.wire import limits
from fedinla.wire.addresses import Address
from fedinla.wire.certificates import Role, identity
from fedinla.wire.failures import from_failure, to_failure
from fedinla.wire.invitation import Invitation
from fedinla_server.home import Home
from fedinla_server.settings import in_words, parse_duration

NAME = "Hôpital 'Nord', CN=x/../" + "長" * 100


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    return Home.create(tmp_path_factory.mktemp("hub"), Address("hub.example.org", 7443))


@pytest.fixture(scope="module")
def text(home):
    return home.invite(NAME, Role.SITE, timedelta(days=1)).encode()


def test_an_invitation_shows_address_and_fingerprint_and_survives_wrapping(home, text):
    assert text.split("/")[1:3] == ["hub.example.org:7443", home.authority.fingerprint]
    invitation = Invitation.decode(textwrap.fill(text, 72) + "\r\n")
    assert invitation.authority == home.authority.certificate
    assert (identity(invitation.ticket).name, identity(invitation.ticket).role) == (NAME, Role.INVITEE)
    assert invitation.ticket_key.public_key() == invitation.ticket.public_key()


def test_a_damaged_invitation_is_refused(text):
    rng, start = random.Random(1), text.index("/", 12) + 1
    for place in rng.sample(range(start, len(text) - 1), 100):
        for damaged in (text[:place], text[:place] + ("0" if text[place] != "0" else "1") + text[place + 1 :]):
            with pytest.raises(InputError, match="invitation"):
                Invitation.decode(damaged)


def test_a_version_1_invitation_still_reads():
    invitation = Invitation.decode(Path(__file__).with_name("invitation-v1.txt").read_text())  # Long expired.
    assert (str(invitation.address), identity(invitation.ticket).name) == ("hub.example.org:7443", "north")


def test_a_newer_invitation_asks_for_an_upgrade(text):
    with pytest.raises(InputError, match="newer fedinla"):
        Invitation.decode(text.replace("fedinla1/", "fedinla2/"))


@pytest.mark.parametrize(("address", "loopback"), [("a-b.example:1", 0), ("[::1]:7443", 1), ("127.0.0.2:80", 1)])
def test_addresses(address, loopback):
    assert (str(Address.parse(address)), Address.parse(address).is_loopback) == (address, loopback)


@pytest.mark.parametrize("address", ["host", "host:70000", "unix:/tmp/x:1", "a/b:1", "::1:80", ":80", "a b:1"])
def test_bad_addresses(address):
    with pytest.raises(InputError):
        Address.parse(address)


@pytest.mark.parametrize("name", ["", "a\nb", "\x1b[2J", "x" * 256, "\udcff"])
def test_bad_names(name):
    with pytest.raises(InputError, match="cannot name a site"):
        limits.check_name(name, "site")


@pytest.mark.parametrize("study", ["../../../etc", "0123456789ab\n", "0123456789AB", ""])
def test_a_study_id_cannot_be_a_path(study):
    with pytest.raises(InputError):
        limits.check_study_id(study)


@pytest.mark.parametrize("kind", [FedinlaError, InputError, RefusalError, FitError])
def test_an_error_keeps_its_class_and_leaves_its_detail_behind(kind):
    failure = to_failure(kind("Column\x1b 'age' holds text.", "Row 3 is 'Jane'."))
    assert b"Jane" not in failure.SerializeToString()
    assert (type(from_failure(failure)), str(from_failure(failure))) == (kind, "Column  'age' holds text.")


def test_durations():
    texts = ("1d", "36h", "90m", "0.5s")
    assert [in_words(parse_duration(text)) for text in texts] == ["1 day", "36 hours", "90 minutes", "0.5 seconds"]
    for text in ("3", "0s", "-1d", "1 week", "999999d"):
        with pytest.raises(InputError):
            parse_duration(text)
