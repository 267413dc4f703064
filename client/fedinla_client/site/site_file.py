"""site.toml: a site's data sets, its policy and its other settings. docs/site.md explains each key."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, Self

from pydantic import Field, StrictBool, ValidationError, ValidationInfo, field_validator

from fedinla.errors import InputError, suggest
from fedinla.study.validation import explain
from fedinla.textfiles import read_toml
from fedinla.wire.limits import check_name
from fedinla_client.console.settings import ConsoleSettings
from fedinla_client.notices.channel import Channel
from fedinla_client.notices.mail import Mail
from fedinla_client.notices.webhook import Webhook
from fedinla_client.policy import Policy, read_policy
from fedinla_client.policy.settings import check_format
from fedinla_client.site.config import SiteConfig
from fedinla_client.site.datasets import DataSet
from fedinla_client.site.sections import Section, SitePath, beside_file

FORMAT = 1  # an added key needs no new format, since an unknown key is an error
NAME = "site.toml"


class SiteFile(Section):
    """`policy` is None where the file has none, and not the defaults, so that a flag may give it."""

    format: int = Field(default=FORMAT, ge=1, strict=True)
    results: SitePath | None = None
    report: StrictBool = True
    data: dict[str, DataSet] = Field(default_factory=dict)
    policy: Policy | None = None
    console: ConsoleSettings | None = None
    mail: Mail | None = None
    webhook: Webhook | None = None

    @classmethod
    def find(cls, home: Path, given: Path | None = None) -> Self:
        """The file that is `given`, or else the home's. A home without one has the defaults."""
        path = (given or home / NAME).expanduser()
        if given or path.exists() or path.is_symlink():
            return cls.read(path)
        if (near := path.with_name(f"{NAME}.txt")).exists():  # its policy would be passed over
            raise InputError(f"The site's settings were saved as {near}. Rename the file to {NAME}.")
        return cls()

    @classmethod
    def read(cls, path: Path) -> Self:
        try:
            keys = read_toml(path)
        except InputError as error:  # its detail quotes a line, which may hold a password
            raise InputError(error.message) from None
        check_format(keys, FORMAT, path)
        try:
            return cls.model_validate(keys, context={"folder": path.absolute().parent})
        except ValidationError as error:
            raise InputError(f"{path}: {explain(error, cls)}") from None

    def with_flags(self, files: Mapping[str, Path], policy: Path | None) -> Self:
        """`--data` and `--policy` may add to the file or repeat it. Neither wins where they disagree."""
        for name, file in files.items():
            if name in self.data and not self.data[name].is_file(file):
                raise InputError(
                    f"--data and {NAME} give different rows for the data set '{name}'. Leave out one of the two."
                )
        rules = read_policy(policy) if policy else self.policy
        if rules and self.policy and (unlike := [key for key, value in rules if value != getattr(self.policy, key)]):
            raise InputError(
                f"--policy {policy} and the policy in {NAME} differ in {', '.join(unlike)}. Leave out one of the two."
            )
        added = {name: DataSet(file=file) for name, file in files.items()}
        return self.model_copy(update={"data": added | self.data, "policy": rules})

    def chosen(self, name: str) -> tuple[str, DataSet]:
        """The data set of that name or, without one, the only data set."""
        if not self.data:
            raise InputError(f"Name a file, or add a data set to {NAME}, which `fedinla site setup` writes.")
        if not name and len(self.data) == 1:
            (name,) = self.data
        if name not in self.data:
            raise InputError(f"Choose a data set of {NAME} with --data: {', '.join(self.data)}.")
        return name, self.data[name]

    @property
    def channels(self) -> list[Channel]:
        return [each for each in (self.mail, self.webhook) if each]

    def to_serve(self, home: Path, results: Path | None = None, report: bool = True) -> SiteConfig:
        if not self.data:
            raise InputError(
                f"There is no data set to serve. Add one to {NAME}, which `fedinla site setup` writes, or give "
                "--data NAME=FILE."
            )
        for name, each in self.data.items():
            each.check_usable(name)
        self._check_budgets()
        results = results or self.results or home / "results"
        return SiteConfig(self.data, self.policy or Policy(), results, report and self.report)

    def _check_budgets(self) -> None:
        """Either slip would serve, without noise, rows that the steward means to have a budget."""
        budgets = self.policy.budget if self.policy else {}
        plain = [name for name in self.data if name not in budgets]
        for name in budgets if plain else ():
            if name not in self.data:
                hint = suggest(name, plain) or " Correct its name, or remove it."
                raise InputError(f"The policy has [budget.{name}], but no such data set is served.{hint}")
            for other in (each for each in plain if self.data[each].source == self.data[name].source):
                raise InputError(
                    f"The data sets '{name}' and '{other}' have the same rows, and only the first has a budget. "
                    "Remove one of the two."
                )

    @field_validator("data")
    @classmethod
    def _named(cls, data: dict[str, DataSet]) -> dict[str, DataSet]:
        try:
            named = {check_name(name, "data set"): each for name, each in data.items()}
        except InputError as error:
            raise ValueError(str(error)) from None
        return {name: each.described_in(f"[data.{name}] of {NAME}") for name, each in named.items()}

    @field_validator("policy", mode="before")
    @classmethod
    def _table_or_file(cls, value: Any, info: ValidationInfo) -> Any:
        if isinstance(value, str):
            return read_policy(beside_file(Path(value), info))
        if isinstance(value, dict) and "format" in value:
            raise ValueError("Leave out `format` here, since the file has its own at the top")
        return value
