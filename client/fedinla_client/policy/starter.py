"""The recommended policy, as `fedinla site setup` and `fedinla site init` write it."""

from fedinla.textfiles import toml_string
from fedinla_client.policy.settings import FORMAT, Policy

_HEAD = """\
# This site's policy. Serve with: fedinla site serve --data NAME=FILE --policy THIS_FILE
# docs/privacy.md explains each key. Neither the coordinator nor an analyst can change this file.
format = {format}

"""

_RULES = """\
# Each study waits for `fedinla site approve`. "unless_warned" accepts a study that passes the rules and draws no
# warning about your rows. "automatic" accepts it in spite of a warning, such as that one patient's values may show.
approval = "manual"

# Under masks only the sum over all sites is released, so the rules below judge that sum, and a small site can take
# part. This trusts the other sites to be real and to count honestly: you confirm each one's fingerprint once.
# With "site", this site's rows must pass the rules alone.
rules_apply_to = "total"

# The fewest people in a study, and in any cell of a table that its sums show.
min_rows = {default.min_rows}
min_cell = {default.min_cell}
# No combination of columns may have more than this share of its sum of squares in fewer than min_cell people.
max_leverage = {default.max_leverage}
max_coefficients_per_row = {default.max_coefficients_per_row}

# With two sites, each could subtract its own part from a sum.
min_sites = {default.min_sites}
require_secure_aggregation = true

# The only columns that a study may read. Leave out names and record numbers. Without this key, any.
# columns = ["died", "age", "sex"]

# Data sets of published figures, such as one row for each trial, to which the rules on people do not apply.
# aggregates = ["trials"]

# The column that tells people apart, so that three visits by one patient do not count as three people. It never leaves.
{person}"""

_ASKING = """\
# TO DO: add a line for each data set, with its column, or with false if each row is a different person.
# Until then, every study of that data set is refused.
[{table}]
# visits = "patient_id"
# births = false
"""


def starter_policy(person: str = "") -> str:
    return _HEAD.format(format=FORMAT) + recommended_rules(person, "person")


def recommended_rules(person: str, table: str) -> str:
    """Without a `person`, it leaves `table` to be filled in."""
    line = f"person = {toml_string(person)}\n" if person else _ASKING.format(table=table)
    return _RULES.format(default=Policy(), person=line)
