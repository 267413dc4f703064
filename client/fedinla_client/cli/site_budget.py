"""`fedinla site budget`: what private studies have spent, and what is left."""

import json
from pathlib import Path
from typing import Annotated, Any

import typer

from fedinla_client.cli.console import JsonFlag
from fedinla_client.cli.membership import DEFAULT_HOME, HomeOption, load_member
from fedinla_client.cli.site_setup import ConfigOption, EarlierOption


def budget(
    config: ConfigOption = None,
    policy: Annotated[Path | None, typer.Option(metavar="FILE", help="If site.toml has none.")] = None,
    rebuild: Annotated[bool, typer.Option("--rebuild", help="Write a lost ledger anew from the audit log.")] = False,
    earlier: EarlierOption = None,
    home: HomeOption = DEFAULT_HOME,
    as_json: JsonFlag = False,
) -> None:
    """Show each data set's privacy budget: what studies have spent or reserved, and what is left."""
    from fedinla.questions.accounting import epsilon_of
    from fedinla.wire.certificates import Role
    from fedinla.wire.tables import aligned
    from fedinla_client.policy.budget import epsilon_left
    from fedinla_client.site.ledger import Ledger
    from fedinla_client.site.records import check_log
    from fedinla_client.site.site_file import SiteFile

    home = load_member(home).acting_as(Role.SITE).home
    settings, ledger = SiteFile.find(home, config).with_flags({}, policy), Ledger(home)
    if rebuild:
        check_log(home, earlier or ())
        ledger.rebuild(earlier or ())
    charges, budgets = ledger.charges(), settings.policy.budget if settings.policy else {}
    rows: list[dict[str, Any]] = []
    for name in sorted({*budgets, *(each.dataset for each in charges.values())}):
        sources = [settings.data[name].source] if name in settings.data else []
        source = next(iter(sources or [each.source for each in reversed(charges.values()) if each.dataset == name]), "")
        spent, limit = ledger.spent(name, source), budgets.get(name)
        rows.append(
            {
                "data": name,
                "studies": sum(each.is_of(name, source) for each in charges.values()),
                "rho": spent if as_json else f"{spent:.4g}",
                "epsilon": limit and limit.epsilon,
                "delta": limit and limit.delta,
                "epsilon_spent": limit and round(epsilon_of(spent, limit.delta), 3),
                "epsilon_left": limit and epsilon_left(limit, spent),
            }
        )
    print(json.dumps(rows) if as_json else aligned(rows) or "The policy has no budget, and nothing has been spent.")
