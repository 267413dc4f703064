"""Enrols the sites and an analyst, runs the study and collects what each party ends up with."""

import time
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING

from fedinla.consortium.analyst import Analyst, check_finished, propose
from fedinla.consortium.member import SETTINGS, Member
from fedinla.errors import FedinlaError, RefusalError
from fedinla.results import PrivateResult, Result, result_from_bytes
from fedinla.study import Study
from fedinla.wire import limits
from fedinla.wire.certificates import Role
from fedinla.wire.invitation import Invitation
from fedinla.wire.v1 import federation_pb2 as pb
from fedinla_client.policy import Policy, Proposal, read_policy
from fedinla_client.rehearsal.coordinator import CoordinatorProcess
from fedinla_client.rehearsal.sites import SiteProcesses
from fedinla_client.site.config import SiteConfig
from fedinla_client.site.folder import StudyFolder
from fedinla_client.site.peers import Peers
from fedinla_client.site.private import kept

if TYPE_CHECKING:
    from fedinla_client.rehearsal.steward import StewardedSite

ANALYST = "rehearsal/analyst"  # No file has a slash in its stem, so no site has this name.
DATA = "rehearsal"
_DETAILS_SHOWN = 8
_JOIN_CHECK_SECONDS = 0.02


def rehearsal_policy(path: Path | None) -> Policy:
    """A rehearsal has no steward, and its keys are made for the day, so `approval` and `peers` cannot apply."""
    if path is None:
        return Policy.unrestricted()
    return read_policy(path).model_copy(update={"approval": "automatic", "peers": {}})


def rehearse(
    coordinator: CoordinatorProcess,
    scratch: Path,
    study: Study,
    files: Mapping[str, Path],
    method: str,
    policy: Policy,
    progress: Callable[[str], None],
    warn: Callable[[str], None],
    stewarded: "StewardedSite | None" = None,
) -> tuple[Result, dict[str, PrivateResult]]:
    """The analyst's result, and what each site wrote to its own home."""
    names = tuple(sorted(files))
    limits.check_limit(len(names), limits.SITES, "sites")
    data = DATA if DATA in policy.budget else policy.budgeted or DATA
    proposal = propose(study.to_json(), method, data, names)
    for warning in Proposal(proposal.id, study, method, names, ANALYST, data, len(names) > 1).warnings:
        warn(warning)
    roles = {ANALYST: Role.ANALYST, **dict.fromkeys(names, Role.SITE)}
    invitations = coordinator.invite(scratch, roles)
    folders = {name: StudyFolder(scratch / f"site-{number}", proposal.id) for number, name in enumerate(names)}
    with SiteProcesses(len(names)) as sites:
        for name, folder in folders.items():
            config = SiteConfig({data: files[name]}, policy, folder.home / "results", names_files=True)
            config = stewarded.configured(config) if stewarded and stewarded.name == name else config
            sites.start(name, invitations[name], folder.home, config)
        invitation = Invitation.decode(invitations[ANALYST])
        progress(f"Coordinator on {invitation.address} and {len(names)} site processes, over mutual TLS")
        analyst = Analyst(Member.join(invitation, scratch / "analyst"))
        if policy.rules_apply_to == "total" or study.privacy:
            _pin_one_another([folder.home for folder in folders.values()], sites)
        analyst.submit(proposal)
        if stewarded:
            stewarded.open_console(folders[stewarded.name], sites.check_alive)
        for status in analyst.watch(proposal.id):
            for line in status.progress:
                progress(line)
            coordinator.check_alive()
            sites.check_alive()
            if status.trouble and status.state != pb.STATE_UNSPECIFIED:
                raise FedinlaError(
                    status.trouble, f"It keeps its files in {scratch.parent}; TMPDIR names another place."
                )
        if stewarded:
            stewarded.await_end(folders[stewarded.name], sites.check_alive)
    try:
        check_finished(status)
    except FedinlaError as error:
        raise _explained(error, folders, policy) from None
    private = {name: own for name, folder in folders.items() for own in kept(name, folder).values()}
    return result_from_bytes(analyst.result(proposal.id)), private


def _pin_one_another(homes: list[Path], sites: SiteProcesses) -> None:
    """From the sites' own homes, as their stewards would have it."""
    while not all((home / SETTINGS).exists() for home in homes):
        sites.check_alive()
        time.sleep(_JOIN_CHECK_SECONDS)
    identities = [Member.load(home).identity for home in homes]
    for home, own in zip(homes, identities, strict=True):
        Peers(home).pin({each.name: each.fingerprint for each in identities if each != own})


def _explained(error: FedinlaError, folders: Mapping[str, StudyFolder], policy: Policy) -> FedinlaError:
    """One person holds every file, so bad rows are shown as `fit` shows them. A refusal keeps its counts to itself."""
    failures = [(name, failure) for name, folder in folders.items() for failure in folder.failures()]
    faults = [(name, failure.detail) for name, failure in failures if not isinstance(failure, RefusalError)]
    notes = [f"At site '{name}': {detail}" for name, detail in faults if detail][:_DETAILS_SHOWN]
    if len(faults) < len(failures) and policy != Policy.unrestricted():
        notes.append("`fedinla check STUDY FILE --policy FILE` shows what a site's steward sees.")
    return type(error)("\n".join([error.message, *notes]))
