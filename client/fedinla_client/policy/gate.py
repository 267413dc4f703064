"""The one way from a request to a site's rows: reviewed, within the budget, and logged."""

import hashlib
import json
from collections.abc import Iterator, Mapping
from functools import cached_property

import numpy as np

from fedinla.consortium.proposal import Proposal
from fedinla.errors import RefusalError
from fedinla.features import TOTAL
from fedinla.local.descriptive.answers import described_labels
from fedinla.local.disclosure import Breach, RowRules, factor_names, notices
from fedinla.local.disclosure.anonymous import anonymous_breaches
from fedinla.local.disclosure.total import UnjudgedError, judge_total
from fedinla.local.disclosure.total.withholding import withhold_together
from fedinla.local.disclosure.withholding import Withholding
from fedinla.local.rows import Rows
from fedinla.local.site import Site
from fedinla.model.descriptive import DescribedLayout
from fedinla.plan import Intervals, Plan, Transform
from fedinla.questions import set_up_request
from fedinla.questions.descriptive import flag_shapes
from fedinla.questions.joined import kinds_in
from fedinla.questions.layout import TAGS
from fedinla.questions.question import Cells
from fedinla.questions.total import WORDS, design_digest, plans_to_check, rough_transforms
from fedinla.sites import Request, Summary
from fedinla.wire.joint import Conversation
from fedinla.wire.masking.pairs import Pairs
from fedinla_client.audit import AuditLog
from fedinla_client.audit.events import Asked, Checked
from fedinla_client.audit.requests import answering, asking, meaning_of
from fedinla_client.policy.particulars import Particulars
from fedinla_client.policy.plan import check_plan
from fedinla_client.policy.review import breaches, consortium_breaches, refusal
from fedinla_client.policy.screening import logged_refusal, screen
from fedinla_client.policy.settings import Policy
from fedinla_client.policy.summary import summarise
from fedinla_client.policy.total import NEEDS_OTHERS, checks_total, own_breaches, shown_by, with_remedy
from fedinla_client.policy.verdicts import verdicts

_CHECK = "check"  # stands in the log where a question's name would


class Gate:
    """For one study at one site. What it must remember across restarts, it reads back from the audit log."""

    def __init__(self, policy: Policy, proposal: Proposal, site: Site, log: AuditLog) -> None:
        self._policy, self._proposal, self._site, self._log = policy, proposal, site, log
        (self._rows,) = site.parts
        self._reviewed = False
        self.checks_total = TOTAL in proposal.features and checks_total(policy, proposal)
        self._left_to_total: list[Breach] = []
        self._transforms: dict[str, Transform] = {}
        self._intervals: Intervals | None = None
        self._anonymous: set[str] = set()  # the terms whose groups have passed at those knots and cuts
        site.rules = policy if policy.checks_rows_of(proposal.dataset) else None
        site.fewest_at_risk = policy.node_rule[1] * policy.checks_rows_of(proposal.dataset)

    def review(self) -> None:
        """Raises a RefusalError that names every rule that the study breaks here."""
        policy, proposal, name = self._policy, self._proposal, self._rows.site
        screen(policy, proposal, name, self._log)
        found = self._breaches(self._rows, {})
        self._refuse_own([*found, *consortium_breaches(policy, proposal, name)])
        if self._left_to_total:  # a few rows would veto nearly every cut, and the total's intervals are checked
            self._site.fewest_at_risk = 0
        self._reviewed = True

    def describe(self) -> str:
        return self.particulars().text()

    def particulars(self) -> Particulars:
        first = set_up_request("describe", self._proposal.study, Plan(sites=self._proposal.sites))
        labels = (Summary(labels=described_labels(self._site)) + self._site.answer(first)).labels
        told = summarise(self._policy, self._proposal, self._rows, labels)
        checks = [f"Before any sum leaves, the sites check {WORDS}."] if self.checks_total else []
        judged = verdicts(self._policy, self._proposal.dataset, left_to_total=self._left_to_total)
        alone = (f"only the other sites' people can make up for {e.rule} ({e.what})." for e in self._left_to_total)
        return told.having(remarks=(*told.remarks, *checks), verdicts=judged).warned(*alone)

    def warnings(self) -> list[str]:
        """Those in the description that are about the rows, and that no rule judges."""
        return notices(self._proposal.study, self._rows, self._policy.min_cell) if self._site.rules else []

    def check(
        self, plan: str, pairs: Pairs, differences: Mapping[str, tuple[int, int]], seed: bytes
    ) -> Conversation[bool]:
        """Raises the refusal if the total breaks a rule. Returns whether it is too near to an earlier study's.

        The other arguments are those of `judge_total`.
        """
        proposal, name = self._proposal, self._rows.site
        if not self.checks_total:
            raise RefusalError(f"Site '{name}' has not agreed to a check of the total. Do all run one release?")
        self._charge(Request(_CHECK, plan), WORDS)
        agreed = self._checked_plan(plan) if plan else None
        if agreed:
            self._check_design(agreed)
        if agreed and agreed.described:
            yield from self._agree_on_description(plan, agreed, pairs, seed)
            return True  # this has tested no difference, so one that is still in doubt stays so
        relies = bool(self._left_to_total)
        try:
            verdict = yield from judge_total(
                pairs, self._policy, proposal.study, self._rows, agreed, relies, differences, seed
            )
        except UnjudgedError as error:
            if not relies:  # so it was the differences that could not be counted
                return True
            why = f"this site's rows must pass alone, because {error}"
            raise logged_refusal(proposal, name, self._log, with_remedy(self._left_to_total, why)) from None
        if verdict.breaches:
            here = "; ".join(each.detail for each in self._left_to_total if each.detail)
            first, *others = verdict.breaches
            found = [first._replace(detail=f"alone, {here}" if here else "this site's rows pass alone"), *others]
            raise logged_refusal(proposal, name, self._log, found)
        checked = Checked(subject=self._subject(plan), sites=tuple(sorted([name, *pairs.secrets])))
        self._log.append(proposal.id, checked)
        self._passed.add(checked.subject)
        return verdict.near_earlier

    def _agree_on_description(self, text: str, plan: Plan, pairs: Pairs, seed: bytes) -> Conversation[None]:
        """It comes after the fit, whose design the sites have checked."""
        study, (own,) = self._proposal.study, self._site.described
        flags = yield from withhold_together(pairs, self._policy, Withholding(self._policy, study, plan, own), seed)
        digits = {name: "".join(map(str, each.astype(int).ravel())) for name, each in flags.items()}
        sites = tuple(sorted([pairs.site, *pairs.secrets]))
        self._log.append(self._proposal.id, Checked(subject=self._subject(text), sites=sites, withheld=digits))
        self._agreed_flags[self._subject(text)] = digits

    def _withhold_as_agreed(self, text: str, plan: Plan) -> None:
        """Without an agreement on the total, the site judges its own rows."""
        if plan.described and (digits := self._agreed_flags.get(self._subject(text))):
            shapes = flag_shapes(DescribedLayout(self._proposal.study, plan))
            flags = {name: np.array(list(digits[name]), dtype=float).reshape(shape) for name, shape in shapes.items()}
            self._site.withheld[plan.described.model_dump_json()] = flags

    @cached_property
    def _agreed_flags(self) -> dict[str, dict[str, str]]:
        return {
            each.subject: each.withheld for each in self._log.events(self._proposal.id) if isinstance(each, Checked)
        }

    def relaying(self, plan: str, sealed: Mapping[str, bytes]) -> None:
        """Call before the first byte of a step of a check leaves."""
        self.sending(Request(_CHECK, plan), Summary(), b"".join(sealed[site] for site in sorted(sealed)))

    def answer(self, request: Request) -> Summary:
        kinds, approved = kinds_in(request.kind), self._proposal.questions
        self._charge(request, meaning_of(request))
        plan = self._checked_plan(request.plan)
        for kind in kinds:
            if kind not in approved:
                raise RefusalError(
                    f"Site '{self._rows.site}' does not answer that question for this method. Do all run one release?"
                )
            if approved[kind].once and sum(kinds_in(each.question).count(kind) for each in self._asked.values()) > 1:
                raise RefusalError(
                    f"Site '{self._rows.site}' answers '{kind}' only once in a study. Submit the study again."
                )
            if Cells.TERMS in approved[kind].cells:
                self._check_design(plan)
        self._withhold_as_agreed(request.plan, plan)
        of_model = (each and plan.model_copy(update={"described": None}).to_json() for each in plans_to_check(request))
        if self._left_to_total and not set(map(self._subject, of_model)) <= self._passed:
            found = with_remedy(self._left_to_total, NEEDS_OTHERS)
            raise logged_refusal(self._proposal, self._rows.site, self._log, found)
        return self._site.answer(request)

    def sending(self, request: Request, summary: Summary, payload: bytes) -> None:
        """Call before the first byte of `payload` leaves."""
        self._log.append(self._proposal.id, answering(request, summary, payload, self._proposal.secure_aggregation))

    def _charge(self, request: Request, meaning: str) -> None:
        """Logs the request, and holds it to the budget."""
        if not self._reviewed:
            self.review()
        asked = asking(request, meaning, "" if request.plan in self._plans else request.plan)
        self._asked[asked.digest] = asked
        self._log.append(self._proposal.id, asked)
        if found := list(self._overspending()):
            raise refusal(self._rows.site, found)

    def _refuse_own(self, found: list[Breach]) -> None:
        """And leaves the other breaches to the check of the total."""
        policy, proposal = self._policy, self._proposal
        shown = shown_by(proposal)
        if policy.rules_apply_to == "total" and not self.checks_total:
            shown = shown or "it was approved before this site's upgrade"
        if own := own_breaches(policy, proposal.study, self._rows, found, shown):
            raise logged_refusal(proposal, self._rows.site, self._log, own)
        self._left_to_total = list(dict.fromkeys([*self._left_to_total, *found]))

    def _subject(self, plan: str) -> str:
        """A check holds for one design under one set of limits."""
        limits = self._policy.model_dump(include={*RowRules.model_fields, "person"})
        return hashlib.sha256(json.dumps([design_digest(plan), limits], sort_keys=True).encode()).hexdigest()

    @cached_property
    def _passed(self) -> set[str]:
        return {each.subject for each in self._log.events(self._proposal.id) if isinstance(each, Checked)}

    @cached_property
    def _asked(self) -> dict[str, Asked]:
        """Each distinct request, so that one that is asked again after a fault is charged once."""
        return {each.digest: each for each in self._log.events(self._proposal.id) if isinstance(each, Asked)}

    @cached_property
    def _plans(self) -> dict[str, Plan | None]:
        """Each that has been logged, by its text, and None until this process has checked it."""
        events = self._log.events(self._proposal.id)
        return dict.fromkeys(each.plan for each in events if isinstance(each, Asked) and each.plan)

    def _checked_plan(self, text: str) -> Plan:
        if (plan := self._plans.get(text)) is None:
            plan = Plan.from_json(text)
            earlier = [known or Plan.from_json(other) for other, known in self._plans.items()]
            check_plan(self._proposal, plan, earlier, self._rows.site)
            self._plans[text] = plan
        return plan

    def _breaches(self, rows: Rows, transforms: dict[str, Transform]) -> list[Breach]:
        proposal = self._proposal
        return breaches(self._policy, proposal.study, rows, proposal.dataset, transforms, proposal.exposed)

    def _overspending(self) -> Iterator[Breach]:
        if len(self._asked) > self._policy.max_rounds:
            yield Breach("max_rounds", f"it needs more than {self._policy.max_rounds:,} rounds")
        if sum(each.points for each in self._asked.values()) > self._policy.max_points:
            yield Breach("max_points", f"it needs more than {self._policy.max_points:,} hyperparameter points")

    def _check_design(self, plan: Plan) -> None:
        self._check_factors(plan)
        self._check_transforms(plan)
        self._check_cuts(plan)
        self._check_anonymous(plan)

    def _check_factors(self, plan: Plan) -> None:
        """The review covers any levels, centres and scales, but not making a number a factor, or back."""
        study = self._proposal.study
        used = {str(variable) for variable in study.likelihoods[self._rows.variant].terms.variables}
        if changed := sorted((used & plan.factors.keys()) ^ factor_names(study, self._rows)):
            raise RefusalError(
                f"Site '{self._rows.site}' refuses the coordinator's plan, which differs from the reviewed study on "
                f"whether '{changed[0]}' is a factor. That happens when it holds text at some sites and numbers at "
                "others. Correct the file or, if it is a factor, list its levels under [factors]."
            )

    def _check_transforms(self, plan: Plan) -> None:
        """Knots come from the coordinator, after the review."""
        given = rough_transforms(plan)
        if given.items() <= self._transforms.items():
            return
        if found := self._breaches(self._rows, self._transforms | given):
            found = [each._replace(what=f"{each.what} at the pooled knots; fewer may pass") for each in found]
            self._refuse_own(found)
        self._transforms |= given
        self._anonymous.clear()

    def _check_cuts(self, plan: Plan) -> None:
        """Like knots, those that the set-up places come after the review."""
        if plan.intervals in (None, self._intervals):
            return
        (rows,) = self._site.split_at(plan)
        if found := self._breaches(rows, self._transforms):
            self._refuse_own(found)
        self._rows, self._intervals = rows, plan.intervals
        self._anonymous.clear()

    def _check_anonymous(self, plan: Plan) -> None:
        """Whether private groups have nodes follows from their pooled number, which also comes after the review."""
        if plan.anonymous.keys() <= self._anonymous:
            return
        proposal, name, rules = self._proposal, self._rows.site, self._site.rules
        if TAGS.name not in proposal.questions:
            raise RefusalError(f"Site '{name}' has not agreed to nodes for its private groups. Do all run one release?")
        if rules and (found := anonymous_breaches(rules, proposal.study, self._rows, self._transforms, plan.anonymous)):
            raise logged_refusal(proposal, name, self._log, found)
        self._anonymous |= plan.anonymous.keys()
