"""The pages, and the three things that a steward can do on them."""

from pathlib import Path

from flask import Flask, abort, g, redirect, render_template, request, url_for
from flask.typing import ResponseReturnValue
from werkzeug.wrappers import Response

from fedinla.errors import FedinlaError, InputError
from fedinla.results.folder import site_folder
from fedinla_client.audit.events import Answered, Asked, Entry
from fedinla_client.console.audit import is_round, read_page
from fedinla_client.console.guards import NOTHING_LOADS
from fedinla_client.console.studies import Shown, every_study
from fedinla_client.site.budgets import Budgets
from fedinla_client.site.folder import StudyFolder
from fedinla_client.site.history import History
from fedinla_client.site.standing import Standing

_REPORT = "report.html"
# Its charts are placed by style attributes. The sandbox takes away scripts, forms and the console's origin.
_REPORT_POLICY = f"{NOTHING_LOADS}; style-src 'unsafe-inline'; form-action 'none'; sandbox"
_STUDIES_ON_A_PAGE = 50
_CHANGED = "The study's rows or warnings have changed since you opened this page. Nothing was decided. Read it again."
_TOO_LATE = "This study no longer waits for a decision, so yours was not recorded."


class Pages:
    def __init__(self, app: Flask, home: Path, site: str, results: Path, budgets: Budgets | None) -> None:
        self._home, self._results, self._budgets = home, results, budgets
        self._reports = {"shared": _REPORT, "own": f"{site_folder(site)}/{_REPORT}"}
        app.add_url_rule("/", view_func=self.studies)
        app.add_url_rule("/audit", view_func=self.audit)
        app.add_url_rule("/studies/<study>", view_func=self.study)
        app.add_url_rule("/studies/<study>/result/<path:page>", view_func=self.report)
        app.add_url_rule("/studies/<study>/<any(approve, decline):choice>", view_func=self.decide, methods=["POST"])
        app.add_url_rule("/studies/<study>/withdraw", view_func=self.withdraw, methods=["POST"])

    def studies(self) -> str:
        studies, damaged = every_study(self._home)
        past = [each for each in studies if each.standing.has_ended]
        return render_template(
            "studies.html",
            waiting=[each for each in reversed(studies) if each.standing == Standing.WAITING],
            running=[each for each in studies if each.standing != Standing.WAITING and not each.standing.has_ended],
            past=past if "all" in request.args else past[:_STUDIES_ON_A_PAGE],
            past_count=len(past),
            damaged=damaged,
        )

    def study(self, study: str, problem: str = "") -> str:
        folder = self._folder(study)
        entries: list[Entry] = []
        try:
            entries, log_problem = [link.entry for link in folder.log.links(study)], ""
        except InputError as error:
            log_problem = str(error)
        shown = Shown.of(folder)
        return render_template(
            "study.html",
            study=shown,
            budget_now=self._budget_now(shown),
            problem=problem,
            since=self._accepted_since(shown),
            steps=[entry for entry in entries if not is_round(entry)],
            answers=[entry.event for entry in entries if isinstance(entry.event, Answered)],
            asked=list({each.event.digest: each.event for each in entries if isinstance(each.event, Asked)}.values()),
            log_problem=log_problem,
            reports={kind: page for kind, page in self._reports.items() if (self._results / study / page).is_file()},
            result_folder=self._results / study if (self._results / study).is_dir() else None,
        )

    def decide(self, study: str, choice: str) -> ResponseReturnValue:
        folder = self._folder(study)
        shown = Shown.of(folder)
        if shown.standing != Standing.WAITING or not shown.review:
            return self.study(study, _TOO_LATE), 409
        if request.form.get("seen") != shown.review.digest:
            return self.study(study, _CHANGED), 409
        if choice == "approve" and "read" not in request.form:
            return self.study(study, "Tick the box above the button to approve."), 400
        if not folder.decide(approved=choice == "approve", who=_who(), seen=shown.review):
            return self.study(study, _TOO_LATE), 409
        return redirect(url_for("study", study=study), 303)

    def withdraw(self, study: str) -> ResponseReturnValue:
        folder = self._folder(study)
        if folder not in StudyFolder.open(self._home):
            return self.study(study, "This study is not open, so there is nothing to withdraw from."), 409
        folder.withdraw(_who())
        return redirect(url_for("study", study=study), 303)

    def report(self, study: str, page: str) -> Response:
        """Only the two pages. The rest of the result folder has the site's own rows and effects."""
        path = self._results / self._folder(study).id / page
        if page not in self._reports.values() or not path.is_file():
            abort(404)
        return Response(path.read_bytes(), mimetype="text/html", headers={"Content-Security-Policy": _REPORT_POLICY})

    def audit(self) -> str:
        study, head = request.args.get("study", ""), request.args.get("head", "").strip()
        with_rounds = "rounds" in request.args
        page = read_page(self._home, study, with_rounds, request.args.get("before", type=int), head)
        return render_template("audit.html", page=page, study=study, with_rounds=with_rounds, earlier_head=head)

    def _accepted_since(self, study: Shown) -> list[Shown]:
        """The studies of its data set that the review of a waiting study could not know of."""
        if study.standing != Standing.WAITING or not (told := study.particulars) or told.fault:
            return []
        known = {study.id, *(each.study for each in told.overlaps)}
        others = [each for each in every_study(self._home)[0] if each.id not in known]
        alike = [each for each in others if each.particulars and each.particulars.dataset == told.dataset]
        return [each for each in alike if History(self._home).has(each.id)]

    def _budget_now(self, study: Shown) -> str:
        """The review has what was left on arrival, and other studies may have been approved since."""
        told, budgets = study.particulars, self._budgets
        if not (told and told.private and budgets and told.dataset in budgets.limited):
            return ""
        try:
            left, is_charged = budgets.left(told.dataset), study.id in budgets.ledger.charges()
        except FedinlaError as error:
            return f"What is left now is not known. {error}"
        return f"Now ε = {left:g} is left, {'with' if is_charged else 'without'} this study counted."

    def _folder(self, study: str) -> StudyFolder:
        return next((each for each in StudyFolder.all(self._home) if each.id == study), None) or abort(404)


def _who() -> str:
    return f"{g.steward} (console)"
