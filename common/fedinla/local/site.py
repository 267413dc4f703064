"""A site: the only object that holds rows, and all that it will ever say about them."""

import copy
import threading
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import lru_cache, reduce
from importlib import import_module
from operator import add
from typing import Any, TypeVar

import numpy as np

from fedinla.errors import RefusalError
from fedinla.findings import Finding
from fedinla.local import setup
from fedinla.local.declared import check_declared
from fedinla.local.descriptive.columns import DescribedColumns
from fedinla.local.disclosure import RowRules
from fedinla.local.file_checks import file_findings
from fedinla.local.imputation.gaps import Incomplete, Withhold, read_incomplete
from fedinla.local.profile import profile_of
from fedinla.local.reading import read_rows
from fedinla.local.rows import Rows, split_rows
from fedinla.model import Model
from fedinla.model.baseline import family_of
from fedinla.plan import Intervals, Plan
from fedinla.questions import question_named
from fedinla.questions.imputation import is_side_by_side
from fedinla.questions.joined import joined_answer, separated
from fedinla.questions.question import Arrays, SetUp
from fedinla.results.result import PrivateResult
from fedinla.sites import Request, Summary
from fedinla.study import Study
from fedinla.tables import Table

T = TypeVar("T")

# Takes the site, what is known (the `SetUp` or the `Model`), and a request that has been checked against it.
Answer = Callable[["Site", Any, Request], Summary]

MISFIT = "The plan does not fit the study. Check that all run the same release."


class Site:
    """Holds one table or, in a pooled fit, every site's. `answer` is a pure function of the study, rows and request.

    private_by_site: what the last request leaves at each site whose table this is; empty before it.
    fewest_at_risk:  in an interval between cuts that the set-up places. A policy sets it.
    rules:           its policy's, for the answers that can be judged only as they are worked out.
    findings:        what each has noticed in its file and against the other sites, once it has been asked to compare.
    min_cell:        its policy's, below which no figure of its profile may go.
    withheld:        what its rules withhold from the `described` columns, by the plan for those.
    person:          the column by which its policy tells people apart, if any.
    incomplete:      each table with its gaps, if the study imputes them. Its policy may `withhold` some rows.
    secret:          see `Rows`. A daemon sets one that outlasts a restart.
    """

    def __init__(
        self,
        study: Study,
        tables: Sequence[Table],
        min_cell: int = 0,
        person: str = "",
        withhold: Withhold | None = None,
    ) -> None:
        if study.privacy:
            raise RefusalError("A study with [privacy] is answered only with noise, which cannot be added here.")
        self.study = study
        complete = [read_rows(study, table, person) for table in tables]
        self.incomplete: list[Incomplete] = [
            read_incomplete(study, table, rows, withhold)
            for table, rows in zip(tables, complete, strict=True)
            if study.imputes
        ]
        self.parts = self._as_read = [each.rows for each in self.incomplete] or complete
        self._intervals: Intervals | None = None
        self.fewest_at_risk = 0
        self.secret = b""
        self.rules: RowRules | None = None
        self.private_by_site: dict[str, PrivateResult] = {}
        self.description = reduce(add, map(lambda rows, table: setup.describe(study, rows, table), self.parts, tables))
        self.findings: dict[str, list[Finding]] = {}
        self.profiles, self.file_findings = [], []
        for used, rows, table in zip(self.parts, complete, tables, strict=True):
            check_declared(study, used, table)
            self.profiles.append(profile_of(study, rows, table, min_cell))
            self.file_findings.append(file_findings(study, rows, table))
        self.described = [
            DescribedColumns.read(study, rows.unsplit, table)
            for rows, table in zip(self.parts, tables, strict=True)
            if rows.unsplit is not None
        ]
        self.withheld: dict[str, Arrays] = {}
        self._models: dict[str, Model] = {}
        self._compiled: dict[object, Any] = {}

    @property
    def private(self) -> PrivateResult | None:
        return self.private_by_site.get(self.parts[0].site)

    @property
    def with_rows(self) -> list[Rows]:
        """A subset may leave a part none."""
        return [replace(rows, secret=self.secret) for rows in self.parts if len(rows)]

    def split_at(self, plan: Plan) -> list[Rows]:
        """Makes `parts` the rows that the plan's cuts give."""
        if plan.intervals != self._intervals:
            self.parts = [self._split(rows, plan) for rows in self._as_read]
            self._intervals = plan.intervals
        return self.parts

    def answer(self, request: Request) -> Summary:
        requests = separated(request)
        return joined_answer(requests, [self._answer(each) for each in requests])

    def compiled(self, form: Callable[[Model, Sequence[Rows]], T], model: Model) -> T:
        """The rows in that form for the model of the request in hand. It is kept until the plan changes."""
        return self.kept(form, lambda: form(model, [rows.weighted(model.plan.weight_unit) for rows in self.with_rows]))

    def kept(self, key: object, make: Callable[[], T]) -> T:
        """Until the plan changes."""
        if key not in self._compiled:
            self._compiled[key] = make()
        return self._compiled[key]

    def with_parts(self, parts: list[Rows]) -> "Site":
        """With other rows, as read, such as those of one imputation."""
        other = copy.copy(self)
        other.parts = other._as_read = parts
        other._intervals, other.incomplete, other.private_by_site, other._compiled = None, [], {}, {}
        return other

    def _answer(self, request: Request) -> Summary:
        if self.incomplete and is_side_by_side(request):
            answers = import_module("fedinla.local.imputation.answers")
            return answers.answer_side_by_side(self, self._model(request.plan), request)
        question = question_named(request.kind)
        # On demand, because some answers bring the whole inference package to a site.
        answer: Answer = import_module(f"fedinla.local.{question.answered_in}").ANSWERS[question.name]
        known = SetUp(self.study, Plan.from_json(request.plan)) if question.set_up else self._model(request.plan)
        if not {rows.site for rows in self.parts} <= set(known.plan.sites):
            raise RefusalError(MISFIT)
        try:
            request.check_against(question.request(known, request.arrays))
            self.split_at(known.plan)
            if question.needs_rows and not self.with_rows:
                raise self.parts[0].error("the study leaves no rows to fit on their own. Use --method exact.")
            if not (question.set_up or self.with_rows):
                return Summary({name: np.zeros(shape) for name, shape in request.expects.items()})
            # Overflow at a wild point is expected, and is reported as that point's failure.
            with np.errstate(all="ignore"):
                return answer(self, known, request)
        except KeyError:
            if question.set_up:  # no model has been built, which would have shown what the plan lacks
                raise RefusalError(MISFIT) from None
            raise

    def _split(self, rows: Rows, plan: Plan) -> Rows:
        likelihood = self.study.likelihoods[rows.variant]
        return (
            split_rows(rows, likelihood, family_of(self.study, plan, rows.variant)) if likelihood.needs_cuts else rows
        )

    def _model(self, plan: str) -> Model:
        if plan not in self._models:
            self._models, self._compiled = {plan: _compile(self.study.to_json(), plan, threading.get_ident())}, {}
        return self._models[plan]


@lru_cache(maxsize=1)
def _compile(study: str, plan: str, thread: int) -> Model:
    """Sites in one thread share the model. It holds solvers, which threads cannot share."""
    try:
        return Model(Study.from_json(study), Plan.from_json(plan))
    except (KeyError, ValueError):
        raise RefusalError(MISFIT) from None
