"""Notices by SMTP."""

import logging
import re
import smtplib
import socket
from contextlib import closing, suppress
from email.message import EmailMessage
from email.utils import formatdate, make_msgid
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, field_validator, model_validator

from fedinla.wire.addresses import Address
from fedinla.wire.daemons import log
from fedinla_client.notices.channel import TIMEOUT_SECONDS, Channel, secret_in
from fedinla_client.notices.notice import Notice
from fedinla_client.site.sections import HostPort, SitePath


def _mailbox(text: str) -> str:
    if not re.fullmatch(r"[A-Za-z0-9._%+'=-]+@[A-Za-z0-9.-]+", text):
        raise ValueError('Write one plain address, such as "steward@example.org"')
    return text


Mailbox = Annotated[str, AfterValidator(_mailbox)]


class Mail(Channel):
    """[mail] in site.toml."""

    name = "mail"
    server: HostPort
    sender: Mailbox = Field(alias="from")
    to: tuple[Mailbox, ...] = Field(min_length=1)
    security: Literal["starttls", "tls", "none"] = "starttls"
    user: str = ""
    password_file: SitePath | None = None

    def send(self, notice: Notice) -> None:
        try:
            with closing(self._connect()) as smtp:
                if self.security == "starttls":
                    smtp.starttls(context=self.tls())  # It raises if the server does not offer it.
                if self.password_file:
                    smtp.login(self.user, secret_in(self.password_file))
                refused = smtp.send_message(self._message(notice))
                with suppress(OSError):  # It has been accepted, and must not be sent again.
                    smtp.quit()
        except smtplib.SMTPAuthenticationError:
            raise self.undelivered("the server refused the user or the password") from None
        except smtplib.SMTPNotSupportedError:
            remedy = 'a relay inside your network may need security = "none" and no `user`'
            raise self.undelivered(f"the server does not offer STARTTLS, or takes no login; {remedy}") from None
        except smtplib.SMTPRecipientsRefused:
            raise self.undelivered("the server refused every recipient") from None
        except smtplib.SMTPResponseException as error:
            raise self.undelivered(f"the server answered with code {error.smtp_code}") from None
        except UnicodeError:
            raise self.undelivered("the user and the password must be ASCII") from None
        except OSError as error:
            raise self.undelivered(error) from None
        if refused:
            log("notice refused for some", logging.WARNING, recipients=sorted(refused))

    def _connect(self) -> smtplib.SMTP:
        address, own_name = Address.parse(self.server), socket.gethostname()  # which, unlike the default, asks no DNS
        if self.security == "tls":
            return smtplib.SMTP_SSL(address.host, address.port, own_name, timeout=TIMEOUT_SECONDS, context=self.tls())
        return smtplib.SMTP(address.host, address.port, own_name, TIMEOUT_SECONDS)

    def _message(self, notice: Notice) -> EmailMessage:
        message = EmailMessage()
        message["From"], message["To"], message["Subject"] = self.sender, ", ".join(self.to), notice.subject
        message["Date"], message["Message-ID"] = formatdate(), make_msgid(domain=self.sender.partition("@")[2])
        message["Auto-Submitted"] = "auto-generated"
        message.set_content(notice.body(), cte="quoted-printable")
        return message

    @field_validator("to", mode="before")
    @classmethod
    def _one_or_many(cls, value: object) -> object:
        return [value] if isinstance(value, str) else value

    @model_validator(mode="after")
    def _login_is_guarded(self) -> Self:
        if bool(self.user) != bool(self.password_file):
            raise ValueError("Give both `user` and `password_file`, or neither")
        if self.user and self.security == "none":
            raise ValueError('A password is never sent in the clear. Write security = "starttls" or "tls"')
        return self
