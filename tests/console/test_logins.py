import hashlib
import json
import shutil

import pytest

from fedinla.errors import InputError
from fedinla_client.console.stewards import Stewards
from tests.console.site import NAME, PASSWORD, STORED, Visitor, words_of

MINUTE = 60


def test_a_stored_steward_still_logs_in():
    stewards = Stewards(STORED)
    assert stewards.names() == [NAME]
    assert stewards.verify(" grace  HOPPER", PASSWORD).name == NAME
    assert not stewards.verify(NAME, PASSWORD.upper())


def test_a_password_is_kept_as_a_salted_scrypt_hash(site):
    site.stewards.set_password("Ada", PASSWORD)
    texts = [path.read_text() for path in (site.home / "stewards").iterdir()]
    records = list(map(json.loads, texts))
    assert len({each["hash"] for each in records}) == 2 and PASSWORD not in "".join(texts)
    for each in records:
        cost = {key: each[key] for key in "nrp"}
        assert (
            hashlib.scrypt(PASSWORD.encode(), salt=bytes.fromhex(each["salt"]), dklen=32, **cost).hex() == each["hash"]
        )


def test_a_newer_record_is_refused(site):
    (path,) = (site.home / "stewards").iterdir()
    path.write_text(path.read_text().replace('"format": 1', '"format": 2'))
    with pytest.raises(InputError, match="newer fedinla"):
        site.stewards.verify(NAME, PASSWORD)


@pytest.mark.parametrize(("name", "password"), [("Ada", "too short"), ("", PASSWORD), ("A\u202eda", PASSWORD)])
def test_a_bad_name_or_password_is_refused(site, name, password):
    with pytest.raises(InputError):
        site.stewards.set_password(name, password)
    assert site.stewards.names() == [NAME]


def test_with_no_steward_the_first_page_says_how_to_get_in(site):
    shutil.rmtree(site.home / "stewards")
    visitor = Visitor(site.console())
    assert "fedinla site stewards --add" in visitor.read("/login")
    assert not visitor.is_in


def test_a_wrong_name_and_a_wrong_password_get_the_same_answer(site):
    visitor = Visitor(site.console())
    first, second = visitor.log_in(password="not the password"), visitor.log_in(name="Nobody")
    assert (first.status_code, first.text) == (403, second.text)
    assert not visitor.is_in


def test_logging_in_gives_a_new_cookie_that_scripts_cannot_read(site):
    visitor = Visitor(site.console())
    before = visitor.get("/login").headers["Set-Cookie"]
    after = visitor.log_in().headers["Set-Cookie"]
    assert "HttpOnly" in after and "SameSite=Lax" in after
    visitor.client.set_cookie(*before.split(";")[0].split("="), domain="127.0.0.1")
    assert not visitor.is_in


@pytest.mark.parametrize(("wanted", "reached"), [("/audit", "/audit"), ("//elsewhere.invalid/audit", "/")])
def test_a_login_goes_on_only_to_a_page_of_the_console(site, wanted, reached):
    assert Visitor(site.console()).log_in(path=f"/login?next={wanted}").location == reached


@pytest.mark.parametrize("name", [NAME, "Nobody"])
def test_five_failures_hold_a_name_for_a_quarter_of_an_hour(site, name):
    visitor = Visitor(site.console())
    assert [visitor.log_in(name, "wrong").status_code for _ in range(5)] == [403] * 5
    site.now += 5 * MINUTE
    held = visitor.log_in(name.upper())
    assert held.status_code == 429 and "in 10 minutes" in words_of(held)
    site.now += 10 * MINUTE
    assert visitor.log_in(name).status_code == (303 if name == NAME else 403)


def test_a_new_password_lifts_the_wait(site):
    visitor = Visitor(site.console())
    assert [visitor.log_in(password="wrong").status_code for _ in range(6)][-1] == 429
    site.stewards.set_password(NAME, PASSWORD)
    assert visitor.log_in().status_code == 303


def test_failures_under_many_names_hold_their_address(site):
    visitor = Visitor(site.console())
    assert [visitor.log_in(f"name {n}").status_code for n in range(31)] == [403] * 30 + [429]


def test_a_session_ends_when_idle_and_after_twelve_hours(site):
    idle, busy = site.steward(), site.steward()
    alive = []
    for step in range(1, 27):
        site.now += 29 * MINUTE
        alive.append(busy.is_in)
        assert step != 2 or not idle.is_in
    assert alive == [True] * 24 + [False] * 2


@pytest.mark.parametrize("how", ["logout", "removal", "new password"])
def test_a_session_ends_at_once_on(site, how):
    steward = site.steward()
    assert steward.is_in
    cookie = steward.client.get_cookie("fedinla-8470", "127.0.0.1")
    if how == "logout":
        steward.post("/logout")
    elif how == "removal":
        site.stewards.remove(NAME)
    else:
        site.stewards.set_password(NAME, "another long password")
    steward.client.set_cookie(cookie.key, cookie.value, domain="127.0.0.1")
    assert not steward.is_in


def test_one_steward_s_damaged_record_keeps_no_other_out(site):
    (damaged,) = site.stewards.records()
    site.stewards.set_password("Ada", PASSWORD)
    damaged.write_text("{")
    visitor = Visitor(site.console())
    assert str(site.home) not in visitor.log_in().text and not visitor.is_in
    assert visitor.log_in("Ada").status_code == 303
