"""Checks a submitted study, and fills in what the analyst left open."""

from collections.abc import Mapping

from fedinla.errors import InputError, RefusalError, suggest
from fedinla.questions.methods import federated_method
from fedinla.release import missing, needed_by, outdated
from fedinla.study import Study
from fedinla.wire import limits
from fedinla.wire.certificates import Identity, Role
from fedinla.wire.releases import check_release
from fedinla.wire.v1 import federation_pb2 as pb
from fedinla_server.rounds.causes import joint_failure
from fedinla_server.store.members import Member
from fedinla_server.store.studies import Studies


def admit(submitted: pb.Proposal, analyst: Identity, members: Mapping[str, Member], store: Studies) -> pb.Proposal:
    """The proposal as the sites will see it."""
    limits.check_study_id(submitted.id)
    limits.check_limit(len(submitted.study.encode()), limits.STUDY_BYTES, "bytes in the study")
    limits.check_limit(len(submitted.sites), limits.SITES, "sites in the study")
    method, study = federated_method(submitted.method), Study.from_json(submitted.study)
    method.check(study)
    if submitted.updates:
        _check_update(submitted, analyst, store)
    sites = eligible_sites(members)
    for name in submitted.sites:
        if name not in sites:
            raise InputError(f"The consortium has no site {name[:80]!r}.{suggest(name, sites)}")
    candidates = {name: sites[name] for name in submitted.sites} or sites
    data = limits.check_name(submitted.data or _only_data(candidates), "data set")
    chosen = sorted(set(submitted.sites)) or _config(data, sites)
    limits.check_limit(len(chosen), limits.SITES, "sites in the study")
    if not submitted.at_least:
        _check_releases(study, [sites[name] for name in chosen])
    elif not 2 <= submitted.at_least <= len(chosen):
        raise InputError(f"--at-least must be 2 or more, and at most the number of sites, which is {len(chosen)}.")
    return pb.Proposal(
        id=submitted.id,
        study=submitted.study,
        method=submitted.method,
        data=data,
        sites=chosen,
        unmasked=submitted.unmasked or len(chosen) == 1,
        updates=submitted.updates,
        at_least=submitted.at_least,
        analyst=analyst.name,
        release=check_release(submitted.release),
    )


def eligible_sites(members: Mapping[str, Member]) -> dict[str, Member]:
    """Those that a study may name."""
    return {n: m for n, m in members.items() if m.role == Role.SITE and m.standing in ("active", "invited")}


def _check_releases(study: Study, sites: list[Member]) -> None:
    """By what each site stated when it last connected. One that never has is checked when it does."""
    needed = needed_by(study)
    causes = {
        site.name: RefusalError(f"Site '{site.name}' {outdated(lacking)}")
        for site in sites
        if site.release is not None and (lacking := missing(needed, site.release.features))
    }
    if causes:
        remedy = "Nothing was submitted. Submit again once each has upgraded and connected, or do without."
        raise RefusalError(f"{joint_failure(causes).message} {remedy}")


def _on_offer(sites: Mapping[str, Member]) -> list[str]:
    return sorted({data for site in sites.values() for data in site.data})


def _only_data(sites: Mapping[str, Member]) -> str:
    offered = _on_offer(sites)
    if not offered:
        raise InputError("No site offers a data set yet. Wait for `fedinla site serve`, or give --data and --site.")
    if len(offered) > 1:
        raise InputError(f"The sites offer several data sets: {', '.join(offered)}. Choose one with --data.")
    return offered[0]


def _config(data: str, sites: Mapping[str, Member]) -> list[str]:
    chosen = sorted(name for name, site in sites.items() if data in site.data)
    if not chosen:
        offered = _on_offer(sites)
        known = suggest(data, offered) or f" On offer: {', '.join(offered) or 'nothing'}."
        raise InputError(f"No site offers a data set '{data}'.{known}")
    return chosen


def _check_update(submitted: pb.Proposal, analyst: Identity, store: Studies) -> None:
    store.check_access(submitted.updates, analyst)
    store.proposal(submitted.updates)  # Raises if it has been purged.
    earlier = store.status(submitted.updates)
    if (
        earlier.state != pb.STATE_FINISHED
        or earlier.method != submitted.method
        or not federated_method(earlier.method).in_batches
    ):
        raise InputError(
            f"Study {earlier.id} cannot be updated. An update continues a finished study, and both use "
            "--method recursive."
        )
