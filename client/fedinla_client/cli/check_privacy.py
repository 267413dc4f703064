"""`fedinla check` for a study with [privacy]: its cost in width, and what would become of a site's rows."""

import json
from collections.abc import Iterator
from typing import Any

from fedinla.checks.study import check_study
from fedinla.local.noisy.site import NoisySite
from fedinla.methods.noisy.forecast import assumed_sites, forecast
from fedinla.study import Study
from fedinla.wording import counted, printable
from fedinla_client.cli import console
from fedinla_client.site.datasets import DataSet


def check_privacy(study: Study, source: DataSet | None, name: str, as_json: bool, quiet: bool) -> None:
    """Without a `source`, of the study alone. Nothing is spent, and all that is said of the rows stays here."""
    assert study.privacy
    cost = forecast(study)
    privacy = {"epsilon": study.privacy.epsilon, "delta": study.privacy.delta, "unit": study.privacy.unit}
    facts: dict[str, Any] = {"privacy": privacy | cost._asdict(), "warnings": check_study(study)}
    if source:
        table = source.read_by_row(name, study.columns_at(name))
        site = NoisySite(study, table, [name, *assumed_sites(study)], masked=True)
        facts |= {"site": name, "file": source.place, "rows": len(table), "rows_used": len(site.rows.y)}
        facts |= {"notes": table.notes, "warnings": [*facts["warnings"], *site.notes, *source.warnings]}
    if as_json:
        print(json.dumps(facts | {"problems": [], "ok": True}))
    elif not quiet:
        print("\n".join(map(printable, _in_words(facts))), flush=True)
    for warning in facts["warnings"]:
        console.warn(warning)


def _in_words(facts: dict[str, Any]) -> Iterator[str]:
    yield "The study is differentially private, with ε = {epsilon:g} and δ = {delta:g}, for {unit}.".format(
        **facts["privacy"]
    )
    yield from facts["privacy"]["sentences"]
    if "site" in facts:
        yield from ("", f"Site '{facts['site']}': {counted(facts['rows'], 'row')} in {facts['file']}")
        yield from (f"  {note}" for note in facts["notes"])
        yield f"{counted(facts['rows_used'], 'row')} used, {facts['rows'] - facts['rows_used']:,} left out."
        yield "In the study itself, a row that does not fit is left out or clamped without a word, so mend it now."
