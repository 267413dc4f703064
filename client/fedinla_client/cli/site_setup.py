"""`fedinla site setup`, `init` and `peers`: a site's settings, its policy, and whom it trusts."""

import json
import sys
from pathlib import Path
from typing import Annotated

import typer

from fedinla.errors import InputError
from fedinla_client.cli.console import JsonFlag
from fedinla_client.cli.membership import DEFAULT_HOME, HomeOption, load_member

EarlierOption = Annotated[
    list[Path] | None,
    typer.Option(metavar="FILE", exists=True, dir_okay=False, help="A log that was moved aside. Repeatable."),
]
ConfigOption = Annotated[
    Path | None, typer.Option("--config", metavar="FILE", help="The site's settings. Default: HOME/site.toml.")
]
DataOption = Annotated[
    list[str] | None,
    typer.Option("--data", metavar="NAME=FILE", help="A data set under the consortium's name for it. Repeatable."),
]
PersonOption = Annotated[
    str, typer.Option("--person", metavar="COLUMN", show_default=False, help="The column that tells people apart.")
]


def setup(
    data: DataOption = None,
    person: PersonOption = "",
    policy: Annotated[
        Path | None, typer.Option(metavar="FILE", help="A policy file to keep. Without it, the recommended rules.")
    ] = None,
    config: ConfigOption = None,
    home: HomeOption = DEFAULT_HOME,
    as_json: JsonFlag = False,
) -> None:
    """Write a commented site.toml, with the data sets and the policy. An existing file is never replaced."""
    from fedinla.wire.files import write_private_file
    from fedinla_client.policy import read_policy
    from fedinla_client.site.site_file import NAME
    from fedinla_client.site.starter import starter_site_file

    out, files = (config or load_member(home).home / NAME).expanduser(), data_files(data)
    if out.exists():
        raise InputError(f"'{out}' exists, and is never replaced. Edit it, or choose another --config.")
    if policy:
        read_policy(policy)
        if person:
            raise InputError(f"--person cannot change {policy}. Write `person` there, or leave out --policy.")
    else:
        person = _person(person)
    write_private_file(out, starter_site_file(files, person, policy and policy.absolute()).encode())
    gaps = ["add a data set"] * (not files) + ["fill in [policy.person]"] * (not (person or policy))
    command = f"fedinla site serve --config {config}" if config else "fedinla site serve"
    told = f"Wrote {out}. {', '.join(['Read it', *gaps])}, then run: {command}"
    print(json.dumps({"config": str(out), "person": person or None}) if as_json else told)


def init(
    out: Annotated[Path, typer.Option(metavar="FILE", help="A new file.")] = Path("policy.toml"),
    person: PersonOption = "",
    as_json: JsonFlag = False,
) -> None:
    """Write the recommended policy as a file of its own. An existing file is never replaced."""
    from fedinla_client.policy.starter import starter_policy

    if out.exists():
        raise InputError(f"'{out}' exists, and a policy is never replaced. Edit it, or choose another --out.")
    person = _person(person)
    try:
        with out.open("x", encoding="utf-8") as stream:
            stream.write(starter_policy(person))
    except OSError as error:
        raise InputError(f"'{out}' cannot be created: {error.strerror}. Choose another --out.") from None
    step = "Read it" if person else "Read it and fill in [person]"
    told = f"Wrote {out}. {step}, then run: fedinla site serve --data NAME=FILE --policy {out}"
    print(json.dumps({"policy": str(out), "person": person or None}) if as_json else told)


def peers(
    pin: Annotated[
        list[str] | None, typer.Option(metavar="NAME=FINGERPRINT", help="As that site's steward gave it. Repeatable.")
    ] = None,
    forget: Annotated[
        list[str] | None, typer.Option(metavar="NAME", help="For a site that has a new key. Repeatable.")
    ] = None,
    home: HomeOption = DEFAULT_HOME,
    as_json: JsonFlag = False,
) -> None:
    """Show this site's fingerprint, and those of other sites that are pinned here."""
    from fedinla.wire.certificates import Role, plain_fingerprint
    from fedinla.wire.limits import check_name
    from fedinla_client.site.peers import Peers

    member, given = load_member(home).acting_as(Role.SITE), {}
    for option in pin or ():
        name, _, text = option.rpartition("=")
        if not (name and (fingerprint := plain_fingerprint(text))):
            raise InputError(f"--pin {option} is not NAME=FINGERPRINT. A fingerprint has 64 hexadecimal digits.")
        given[check_name(name, "site")] = fingerprint
    record = Peers(member.home)
    for name in forget or ():
        record.forget(name)
    if given:
        record.pin(given)
    own, pinned = member.identity, record.pinned()
    if as_json:
        print(json.dumps({"site": own.name, "fingerprint": own.fingerprint, "peers": pinned}))
        return
    print(f"This site, '{own.name}': {own.fingerprint}")
    print("\n".join(f"Pinned for '{name}': {each}" for name, each in pinned.items()) or "No other site is pinned.")


def data_files(options: list[str] | None) -> dict[str, Path]:
    from fedinla.wire.limits import check_name

    files: dict[str, Path] = {}
    for option in options or ():
        name, _, file = option.partition("=")
        if "://" in option:  # not quoted, since it may hold a password
            raise InputError("--data takes a file. Describe a database in site.toml.")
        if not file:
            raise InputError(f"--data {option} lacks a name or a file. Write --data NAME=FILE.")
        if (name := check_name(name, "data set")) in files:
            raise InputError(f"Two data sets are named '{name}'. Give each its own name.")
        files[name] = Path(file).expanduser().absolute()
        if not files[name].is_file():
            raise InputError(f"{file}, given for the data set '{name}', is not a file. Check the path.")
    return files


def _person(given: str) -> str:
    from fedinla.wire.limits import check_name

    if not given and sys.stdin.isatty():
        question = "Which column tells people apart, such as a patient number? (Enter to decide for each data set)"
        given = typer.prompt(question, default="", show_default=False, err=True)
    return given.strip() and check_name(given.strip(), "column")
