"""What a steward reads before approving a study."""

from collections.abc import Iterator, Mapping

from fedinla.consortium.proposal import Proposal
from fedinla.local.disclosure import notices
from fedinla.local.noisy.site import NoisySite
from fedinla.local.rows import Rows
from fedinla.wording import counted
from fedinla_client.policy.budget import cost, epsilon_left
from fedinla_client.policy.particulars import Column, Particulars
from fedinla_client.policy.settings import Policy
from fedinla_client.policy.verdicts import private_verdicts

_AGGREGATES = "The policy takes these rows for published aggregates, so it has not checked rows, cells or nodes."


def terms_in_words(proposal: Proposal, site: str) -> Particulars:
    """What depends on no row."""
    study = proposal.study
    return Particulars(
        id=proposal.id,
        digest=proposal.digest,
        analyst=proposal.analyst,
        dataset=proposal.dataset,
        others=tuple(each for each in proposal.sites if each != site),
        masked=proposal.secure_aggregation,
        private=bool(study.privacy),
        title=study.title,
        purpose=study.purpose,
        reference=study.reference,
        analysis=tuple(_analysis(proposal, site)),
        columns=tuple(
            Column(name=name, declared=study.declared[name].words if name in study.declared else "")
            for name in study.columns_at(site)
        ),
    )


def summarise(policy: Policy, proposal: Proposal, rows: Rows, labels: Mapping[str, frozenset[str]]) -> Particulars:
    """`labels` are those that the first round will send."""
    checked = policy.checks_rows_of(proposal.dataset)
    return terms_in_words(proposal, rows.site).having(
        rows=tuple(_rows(policy, proposal, rows)),
        sums=tuple(question.words for question in proposal.questions.values()),
        labels={column: tuple(sorted(sent)) for column, sent in sorted(labels.items())},
        budget=tuple(_budget(policy)),
        remarks=() if checked else (_AGGREGATES,),
        warnings=(*proposal.warnings, *(notices(proposal.study, rows, policy.min_cell) if checked else ())),
    )


def summarise_private(
    policy: Policy, proposal: Proposal, name: str, site: NoisySite, shares: bool, spent: float, uncovered: int
) -> Particulars:
    """The site `shares` its noise or adds it all. Other studies have `spent` so much, and `uncovered` ones more."""
    study, dataset, budget = proposal.study, proposal.dataset, policy.budget.get(proposal.dataset)
    assert study.privacy
    privacy, others = study.privacy, counted(study.privacy.colluding, "other site")
    lines = [f"Differential privacy: it takes ε = {privacy.epsilon:g} at δ = {privacy.delta:g}, for {privacy.unit}."]
    if budget:
        before, after = (epsilon_left(budget, each) for each in (spent, spent + cost(study)))
        lines.append(
            f"Budget of '{dataset}': ε = {budget.epsilon:g} at δ = {budget.delta:g}. When this study arrived, "
            f"ε = {before:g} was left. After it, a study could take ε = {after:g}."
        )
    noise = "This site adds all the noise that its rows need."
    if shares:
        noise = f"The sites share the noise, which is enough even if the coordinator learns that of {others}."
    elif proposal.secure_aggregation:
        noise += " With every other site pinned (`fedinla site peers`), a share would do."
    rows = f"Data: {counted(len(site.rows.y), 'row')} of '{dataset}' now. An approval holds even if they change."
    beyond = f"the budget does not cover earlier studies ({uncovered:,}) that had no noise or did not hide a person."
    return terms_in_words(proposal, name).having(
        rows=(rows, *[f"  chosen by the subset {study.subset}"] * bool(study.subset), *(f"  {e}" for e in site.notes)),
        sums=tuple(question.words for question in proposal.questions.values()),
        budget=tuple(lines),
        remarks=(noise, "The noise takes the place of the rules on rows, since a refusal would itself show something."),
        warnings=(*proposal.warnings, *[beyond] * bool(uncovered and budget)),
        verdicts=private_verdicts(policy, dataset),
    )


def _analysis(proposal: Proposal, site: str) -> Iterator[str]:
    study = proposal.study
    likelihood = study.likelihoods[study.variant_at(site)]
    if proposal.updates:
        yield f"It adds to the result of study {proposal.updates}."
    if study.has_model:
        yield f"Model: {likelihood.formula}; {likelihood.family} family; {proposal.method} method"
    if study.describe:
        yield f"Description{', without a model' * (not study.has_model)}: {study.description_in_words}"
    if study.describe and not study.privacy:
        yield "  The policy merges or withholds its cells that have too few people."
    for name, spec in study.effects_at(site).items():
        columns = ", ".join(spec.label_columns + spec.number_columns)
        yield f"  with the shared effect '{name}': {spec.model} on {columns}"
    if study.standardise:
        yield f"  and its mean outcome {study.standardise.words}"


def _rows(policy: Policy, proposal: Proposal, rows: Rows) -> Iterator[str]:
    study = proposal.study
    likelihood = study.likelihoods[rows.variant]
    used = counted(len(rows.observed.y), "row" if rows.selection.imputed else "complete row")
    yield f"Data: {used} of '{proposal.dataset}' ({rows.origin})"
    for column, lines in rows.selection.imputed.items():
        yield f"  '{column}' is imputed in {len(lines):,} of them, {study.imputation.count} times, from the others"
    if rows.people.column:
        yield f"  of {rows.people.count(rows.lines):,} people by '{rows.people.column}', whom the policy's rules count"
    if likelihood.subset:
        yield f"  chosen by the subset {likelihood.subset}, which excludes {counted(rows.selection.outside, 'row')}"
    if study.frequency:
        judged = "these as people" if policy.counts_frequency(study, rows) else "no row as more than one person"
        yield f"  which stand for {rows.count:,} by the frequency '{study.frequency}'; the policy counts {judged}"
    if study.weights:
        yield f"  weighted by '{study.weights}'"
    if study.robust_key:
        yield f"  with robust intervals{f', clustered by {study.cluster!r}' if study.cluster else ''}"


def _budget(policy: Policy) -> Iterator[str]:
    yield f"Budget: {counted(policy.max_rounds, 'round')} and {counted(policy.max_points, 'hyperparameter point')}"
