"""The site.toml that `fedinla site setup` writes."""

from collections.abc import Mapping
from pathlib import Path

from fedinla.textfiles import toml_string
from fedinla_client.policy.starter import recommended_rules
from fedinla_client.site.site_file import FORMAT

_TEXT = """\
# This site's data sets and its policy. `fedinla site serve` reads it when it starts; docs/site.md explains each key.
# Neither the coordinator nor an analyst can read or change this file. A path counts from this file's folder.
format = {format}
{policy_file}
# One table for each data set, under the name that the consortium agreed.
{data}# [data.births]
# file = "exports/births.csv"
# missing = [-99]
#
# [data.visits]
# url = "postgresql://reader@db.hospital.example/clinic"
# password_file = "reader.password"
# query = "SELECT patient_id, age, sex, died FROM visits WHERE consented"

# The steward's web console, and mail about a study that waits or has ended. docs/console.md has the other keys.
# [console]
# listen = "127.0.0.1:8470"
# [mail]
# server = "mail.example.org:587"
# from = "fedinla@example.org"
# to = ["steward@example.org"]
{policy}"""


def starter_site_file(files: Mapping[str, Path], person: str, policy: Path | None) -> str:
    """It names `policy` if there is one, and else holds the recommended rules."""
    data = (f"[data.{toml_string(name)}]\nfile = {toml_string(file.as_posix())}\n\n" for name, file in files.items())
    return _TEXT.format(
        format=FORMAT,
        data="".join(data),
        policy_file=f"policy = {toml_string(policy.as_posix())}\n" if policy else "",
        policy="" if policy else f"\n[policy]\n{recommended_rules(person, 'policy.person')}",
    )
