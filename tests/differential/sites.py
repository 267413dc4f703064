"""Files and policies for private studies in a consortium."""

from fedinla_client.audit.events import Answered
from fedinla_client.policy import Policy
from fedinla_client.site.folder import StudyFolder
from fedinla_client.site.peers import Peers
from tests.differential.studies import MODELS, people, split, study_of
from tests.federation.processes import until

LOGISTIC = study_of(**MODELS["binomial"], columns={"died": {"values": [0, 1]}})


def table(**privacy):
    """A study of one release."""
    return study_of(privacy, describe={"columns": ["age", "arm"]})


def files_in(folder, rows=600):
    for name, frame in split(people(rows)).items():
        frame.to_csv(folder / f"{name}.csv", index=False)
    return {name: folder / f"{name}.csv" for name in "abc"}


def policy_of(epsilon=4.0, **keys):
    budget = {"rows": {"epsilon": epsilon, "delta": 1e-6}}
    return Policy.model_validate({"approval": "automatic", "budget": budget} | keys)


def pin(consortium, names="abc"):
    keys = {name: consortium.members[name].identity.fingerprint for name in names}
    for name in names:
        Peers(consortium.members[name].home).pin({other: key for other, key in keys.items() if other != name})


def await_closed(consortium, study):
    consortium.ended(study)
    until(lambda: not consortium.home.studies.records()[study].awaited)


def answers(home, study):
    return [each for each in StudyFolder(home, study).log.events(study) if isinstance(each, Answered)]
