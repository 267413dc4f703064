import json
import logging
import shutil

import pandas as pd
import pytest

from fedinla.errors import FedinlaError, InputError, RefusalError
from fedinla_client.notices.mail import Mail
from fedinla_client.notices.notice import Notice
from fedinla_client.notices.watch import Watcher
from fedinla_client.notices.webhook import Webhook
from fedinla_client.policy import Policy
from fedinla_client.site.folder import StudyFolder
from fedinla_client.site.review import Review
from fedinla_client.site.site_file import SiteFile
from tests.console.servers import SECRET, Hook, MailServer, server_tls
from tests.console.site import STORED

BLANK = Notice("north", console="http://127.0.0.1:8470")


def watcher(site, channel, manual=True):
    return Watcher(site.home, channel, BLANK, manual, lambda: site.now)


def test_each_step_is_told_once_even_across_restarts(site, hook):
    folder, channel = site.propose(title="Sun and skin"), Webhook(url=hook.url)
    steps = [lambda: None, lambda: folder.decide(True), lambda: folder.freeze(b""), lambda: folder.close("finished")]
    for step in steps:
        step()
        watcher(site, channel).look()
        watcher(site, channel).look()
    link = f"http://127.0.0.1:8470/studies/{folder.id}"
    assert hook.events == ["waiting", "finished"]
    assert hook.requests[0][2] == {
        "text": f"fedinla: study {folder.id} waits for your decision. {link}",
        **{"event": "waiting", "link": link, "site": "north", "study": folder.id},
        **{"analyst": "ada", "title": "Sun and skin"},
    }


def test_a_study_that_waits_again_for_other_rows_is_told_again(site, hook):
    folder, watching = site.propose(), watcher(site, Webhook(url=hook.url))
    watching.look()
    folder.decide(True)
    pd.read_csv(site.file).head(80).to_csv(site.file, index=False)
    site.review(folder)
    watching.look()
    assert hook.events == ["waiting", "waiting"]


def test_neither_old_studies_nor_one_that_the_policy_is_accepting_are_told(site, hook):
    site.propose().close("cancelled")
    StudyFolder(site.home, "a" * 12).propose("d" * 64, Review("Passes."))
    site.now += 25 * 3600
    watcher(site, Webhook(url=hook.url), manual=False).look()
    assert hook.requests == []


def test_a_stored_notice_is_not_repeated(site, hook, tmp_path):
    shutil.copytree(STORED, site.home, dirs_exist_ok=True)
    with MailServer(tmp_path) as server:
        for channel in (Mail(**server.keys), Webhook(url=hook.url)):
            watcher(site, channel).look()
    assert (server.messages, hook.events) == ([], ["waiting"])


def test_a_notice_is_the_same_whatever_the_rows_hold(site, hook, tmp_path):
    sound = site.propose(title="T")
    too_few = site.propose(Policy(min_rows=100), title="T")
    pd.read_csv(site.file).assign(deaths="Mrs Smith").to_csv(site.file, index=False)
    folders = sound, too_few, site.propose(title="T")
    assert len({each.description.replace(each.id, "").split("\n", 1)[1] for each in folders}) == 3
    with MailServer(tmp_path) as server:
        for _ in ("waiting", "ended"):
            for channel in (Mail(**server.keys), Webhook(url=hook.url)):
                watcher(site, channel).look()
            for folder in folders:
                folder.fail(RefusalError(folder.description, folder.description))
    texts = [json.dumps(body) for _, _, body in hook.requests] + [each.get_content() for each in server.messages]
    for folder in folders:
        texts = [text.replace(folder.id, "ID") for text in texts]
    assert (len(texts), len(set(texts))) == (12, 4)


def test_a_failed_notice_is_tried_again_later_and_its_log_has_no_credential(site, hook, caplog):
    site.propose()
    hook.status, watching, counts = 500, watcher(site, Webhook(url=hook.url)), []
    for seconds, status in ((0, 500), (29, 500), (2, 500), (59, 204), (2, 204), (9000, 204)):
        site.now, hook.status = site.now + seconds, status
        with caplog.at_level(logging.INFO, "fedinla.federation"):
            watching.look()
        counts.append(len(hook.requests))
    assert counts == [1, 1, 2, 2, 3, 3]
    logged = str([record.fields for record in caplog.records])
    assert "answered 500" in logged and SECRET not in logged


@pytest.mark.parametrize("status", [302, 307])
def test_a_redirect_is_not_followed(hook, status):
    hook.status = status
    with pytest.raises(FedinlaError, match="not followed"):
        Webhook(url=hook.url).send(BLANK)
    assert [path for path, _, _ in hook.requests] == [f"/{SECRET}"]


def test_a_webhook_verifies_its_server_before_it_sends_its_token(tmp_path):
    context, certificate = server_tls(tmp_path)
    with Hook(context) as hook:
        (tmp_path / "url").write_text(f"{hook.url}\n")
        (token := tmp_path / "token").write_text(f"{SECRET}\r\n")
        keys = {"url_file": tmp_path / "url", "token_file": token}
        with pytest.raises(FedinlaError, match="not trusted"):
            Webhook(**keys).send(BLANK)
        Webhook(**keys, authority=certificate).send(BLANK)
        token.write_text(f"{SECRET}\nX-Other: 1")
        with pytest.raises(FedinlaError) as failure:
            Webhook(**keys, authority=certificate).send(BLANK)
    assert [headers["Authorization"] for _, headers, _ in hook.requests] == [f"Bearer {SECRET}"]
    assert SECRET not in str(failure.value)


@pytest.mark.parametrize("security", ["starttls", "tls"])
def test_mail_logs_in_only_at_a_server_that_it_has_verified(tmp_path, security):
    with MailServer(tmp_path, security) as server:
        with pytest.raises(FedinlaError, match="not trusted"):
            Mail(**server.keys | {"authority": None}).send(BLANK)
        assert server.logins == []
        Mail(**server.keys).send(BLANK)
        with pytest.raises(FedinlaError, match="refused the user or the password"):
            Mail(**server.keys | {"user": "other"}).send(BLANK)
    assert [each["Subject"] for each in server.messages] == ["fedinla: a trial of this site's notices"]


def test_mail_does_not_fall_back_to_the_clear(tmp_path):
    with MailServer(tmp_path) as server, pytest.raises(FedinlaError, match="does not offer STARTTLS"):
        Mail(**server.keys | {"security": "starttls"}).send(BLANK)
    assert server.messages == []


def test_a_study_s_words_reach_no_header_and_no_chat_markup(site, hook, tmp_path):
    words = "Größe <!channel>\r\nBcc: other@example.org\r\n.\r\n"
    folder = site.propose(analyst=words)
    with MailServer(tmp_path) as server:
        for channel in (Mail(**server.keys), Webhook(url=hook.url)):
            watcher(site, channel).look()
    ((envelope,), (message,)) = server.envelopes, server.messages
    assert envelope.rcpt_tos == ["grace@example.org"] and "other" not in str(message.items())
    assert message["Subject"] == f"fedinla: study {folder.id} waits for your decision"
    assert r"Asked by: Größe <!channel>\r\nBcc: other@example.org\r\n.\r\n" in message.get_content().splitlines()
    assert "channel" not in hook.requests[0][2]["text"]


MAIL = '[mail]\nserver = "127.0.0.1:25"\nfrom = "a@example.org"\n'


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        (f'[webhook]\nurl = "http://hooks.example.org/{SECRET}"', "must begin with https://"),
        (f'[webhook]\nurl = "https://a:{SECRET}@hooks.example.org"', "user or password"),
        (f'[webhook]\nurl = "file:///{SECRET}"', "must begin with https://"),
        (f'[webhook]\nurl = "https://hooks.example.org:{SECRET}"', "must begin with https://"),
        ("[webhook]", "either `url` or `url_file`"),
        ('[webhook]\nurl_file = "absent"', "is not a file"),
        (MAIL + 'to = """b@example.org\nBcc: c@example.org"""', "one plain address"),
        (MAIL + f'to = "b@example.org"\npassword = "{SECRET}"', "password_file"),
        (MAIL + 'to = "b@example.org"\nuser = "a"\npassword_file = "p"\nsecurity = "none"', "never sent in the clear"),
    ],
)
def test_bad_settings_are_explained_without_their_credential(tmp_path, text, complaint):
    (tmp_path / "site.toml").write_text(text)
    with pytest.raises(InputError, match=complaint) as failure:
        SiteFile.find(tmp_path).channels[0].check_usable()
    assert SECRET not in str(failure.value)
