"""A site's ledger beside its policy, and beside what the coordinator remembers."""

import logging
from dataclasses import dataclass
from pathlib import Path

from fedinla.consortium.link import CALL_SECONDS, Link
from fedinla.errors import FedinlaError, InputError
from fedinla.questions.noisy import schedule
from fedinla.wire.daemons import log
from fedinla.wire.v1 import federation_pb2 as pb
from fedinla_client.audit.events import Charge
from fedinla_client.policy import Proposal
from fedinla_client.policy.budget import epsilon_left, privacy_breaches
from fedinla_client.policy.screening import logged_refusal
from fedinla_client.policy.settings import Budget
from fedinla_client.site.config import SiteConfig
from fedinla_client.site.folder import StudyFolder
from fedinla_client.site.ledger import Ledger
from fedinla_client.terms import terms_of


@dataclass(frozen=True)
class Budgets:
    home: Path
    site: str
    config: SiteConfig

    @property
    def ledger(self) -> Ledger:
        return Ledger(self.home)

    def spent(self, dataset: str, but: str = "") -> float:
        return self.ledger.spent(dataset, self.config.data_set(dataset).source, but)

    @property
    def limited(self) -> dict[str, Budget]:
        """The data sets on offer that have a budget."""
        return {name: budget for name, budget in self.config.policy.budget.items() if name in self.config.data}

    def left(self, dataset: str) -> float:
        return epsilon_left(self.limited[dataset], self.spent(dataset))

    def stated(self) -> list[pb.Budget]:
        """What the coordinator is told. It follows from the studies' terms, and from no row."""
        budgets = []
        for name, budget in self.limited.items():
            try:
                left = self.left(name)
            except FedinlaError as error:
                log("budget unknown", logging.WARNING, data=name, cause=str(error))
                left = 0.0
            budgets.append(pb.Budget(data=name, epsilon=budget.epsilon, delta=budget.delta, epsilon_left=left))
        return budgets

    def check(self, terms: Proposal, spent: float) -> None:
        """Raises the refusal if the study does not fit beside what others have `spent`."""
        if found := list(privacy_breaches(self.config.policy, terms.study, terms.dataset, spent)):
            raise logged_refusal(terms, self.site, StudyFolder(self.home, terms.id).log, found)

    def reserve(self, terms: Proposal) -> None:
        budget = self.config.policy.budget.get(terms.dataset)
        self.ledger.reserve(terms.id, self._charge(terms), budget, lambda spent: self.check(terms, spent))

    def settle(self, study: str, link: Link) -> None:
        """Call once the study is closed here. With a ledger in doubt, nothing is given back."""
        try:
            charge = self.ledger.charges().get(study)
        except FedinlaError:
            return
        if charge and charge.is_open:
            rounds = sum(each.rounds for each in self._answered(link) if each.id == study)
            self.ledger.settle(study, rounds, self.config.policy.budget.get(charge.dataset))

    def catch_up(self, dataset: str, link: Link) -> None:
        """Charges the private studies that the coordinator remembers and this home does not, as after a restore.

        The coordinator's word can only take budget away.
        """
        charges = self.ledger.charges()
        for status in self._answered(link):
            if status.data != dataset or status.id in charges or StudyFolder(self.home, status.id).is_frozen:
                continue
            try:
                terms = terms_of(link.proposal(status.id))
            except InputError:  # It has been purged.
                continue
            if terms.study.privacy and self.site in terms.sites and (terms.id, terms.dataset) == (status.id, dataset):
                log("ledger was behind the coordinator", logging.WARNING, study=terms.id, data=dataset)
                self.ledger.recover(terms.id, self._charge(terms), self.config.policy.budget.get(dataset))

    def _answered(self, link: Link) -> list[pb.Status]:
        with link.calling():
            statuses = link.studies.List(pb.Empty(), timeout=CALL_SECONDS).studies
        return [each for each in statuses if each.rounds and self.site in each.sites]

    def _charge(self, terms: Proposal) -> Charge:
        assert terms.study.privacy
        return Charge(
            digest=terms.digest,
            dataset=terms.dataset,
            source=self.config.data_set(terms.dataset).source,
            person=terms.study.privacy.person or "",
            costs=tuple(release.rho for release in schedule(terms.study)),
        )
