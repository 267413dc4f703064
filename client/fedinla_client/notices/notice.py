"""What a notice says. It is made from a study's terms and its standing, and never from its rows, warnings or errors."""

from dataclasses import dataclass

from fedinla.wording import printable
from fedinla_client.site.standing import Standing

_WORDS = {
    Standing.WAITING: "waits for your decision",
    Standing.FINISHED: "has finished",
}


@dataclass(frozen=True)
class Notice:
    """`title` and `analyst` are another organisation's words. Without a `study`, it is a trial."""

    site: str
    study: str = ""
    standing: Standing | None = None
    analyst: str = ""
    title: str = ""
    console: str = ""

    @property
    def event(self) -> str:
        return "trial" if not self.standing else self.standing.value if self.standing in _WORDS else "ended"

    @property
    def subject(self) -> str:
        """Only our own words, since it goes into a header and into text that a chat service reads as markup."""
        if not self.standing:
            return "fedinla: a trial of this site's notices"
        return f"fedinla: study {self.study} {_WORDS.get(self.standing, 'has ended without a result')}"

    @property
    def link(self) -> str:
        return self.console and self.console + f"/studies/{self.study}" * bool(self.study)

    def body(self) -> str:
        facts = {"Site": self.site, "Asked by": self.analyst, "Title, in the analyst's words": self.title}
        command = "approve" if self.standing == Standing.WAITING else "audit"
        step = f"Open it in the console: {self.link}" if self.link else f"At the site, run: fedinla site {command}"
        lines = [f"{self.subject}.", "", *(f"{name}: {text}" for name, text in facts.items() if text), "", step]
        return "\n".join(map(printable, lines))

    def as_json(self) -> dict[str, str]:
        facts = {"site": self.site, "study": self.study, "analyst": self.analyst, "title": self.title}
        told = {"text": f"{self.subject}. {self.link}".strip(), "event": self.event, "link": self.link}
        return told | {name: printable(text) for name, text in facts.items()}
