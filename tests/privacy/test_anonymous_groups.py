"""What the nameless rows of private groups show, and what a policy makes of them."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.linalg import eigh
from typer.testing import CliRunner

from fedinla.backends.inprocess import InProcessSites
from fedinla.errors import RefusalError
from fedinla.inla.layout import with_sparse_layout
from fedinla.inla.rounds import Rounds
from fedinla.inla.setup import agree
from fedinla.local.site import Site
from fedinla.model import Model
from fedinla.plan import Plan
from fedinla.release import own_features
from fedinla.study import Study
from fedinla.tables import read_table
from fedinla_client.audit import AuditLog
from fedinla_client.cli.app import app
from fedinla_client.policy import Gate, Policy, Proposal
from tests.fits import by_site, in_process
from tests.model.catchments import DENSE, SPARSE, admissions, area_effect

FRAME = admissions(patients=400)
THIN = Policy(min_node_rows=1)


def study_of(areas=60, formula="level ~ x + (1 | site:hospital)"):
    return Study.from_keys({"formula": formula, "family": "gaussian", "effects": area_effect(areas)})


class Gated(InProcessSites):
    def __init__(self, study, frame, policy, folder, **changes):
        sites = {name: Site(study, [read_table(rows, name)]) for name, rows in by_site(frame).items()}
        super().__init__(sites)
        proposal = replace(Proposal("s1", study, "exact", self.names, "ada", "rows", True), **changes)
        self._sites = {name: Gate(policy, proposal, site, AuditLog(folder / name)) for name, site in sites.items()}

    names = property(lambda self: tuple(self._sent))


def agreed(study, sites, limits=SPARSE):
    return with_sparse_layout(Model(study, agree(study, sites).plan), sites, limits)


def curvature(model, sites, theta):
    answer = Rounds(model, sites).expand(theta[None], model.latent_start[None], ())
    return model.layout.matrix(answer.curvature[0]).toarray()


def test_the_dense_curvature_at_three_points_already_gives_each_groups_row():
    """S(θ) = Σ c cᵀ / (n + κ), and two such matrices have one basis in which both are diagonal.

    That basis is unique unless two groups have the same n.
    """
    study, frame = study_of(), FRAME.drop(FRAME.index[FRAME.groupby("hospital").cumcount() < 3 * FRAME.hospital])
    sites = in_process(study, by_site(frame))
    assert frame.hospital.value_counts().is_unique
    dense, sparse = agreed(study, sites, DENSE), agreed(study, sites)
    is_sd = 1.0 * (np.array(dense.parameters.names) == "site:hospital.sd")
    plain, first, second = (curvature(dense, sites, dense.parameters.start + step * is_sd) for step in (-20, 0, -2))
    values, vectors = np.linalg.eigh(plain - first)
    basis = vectors[:, values > 1e-8 * values.max()]
    taken = [basis.T @ (plain - each) @ basis for each in (second, first)]
    recovered = np.abs(basis @ np.linalg.inv(eigh(*taken)[1]).T)
    sent = np.abs(curvature(sparse, sites, sparse.parameters.start)[: dense.size, dense.size :])
    assert sent.shape[1] == FRAME.hospital.nunique()
    np.testing.assert_allclose(*(each[:, np.argsort(each[0])] for each in (recovered, sent)), atol=1e-5)


def test_no_gradient_leaves_for_a_group_and_no_shape_depends_on_the_site():
    study = study_of()
    frame = FRAME.assign(site=np.where(FRAME.hospital == 0, "small", "large"))
    sites = in_process(study, by_site(frame))
    model = agreed(study, sites)
    answer = Rounds(model, sites).expand(model.parameters.start[None], np.ones((1, model.size)), ())
    assert answer.gradient[0, : model.effects[0].nodes.stop].any()
    assert not answer.gradient[0, model.anonymous[0].nodes].any()
    assert sites.traffic.sent["small"] == sites.traffic.sent["large"]


def first_answer(study, sites):
    model = agreed(study, sites)
    Rounds(model, sites).expand(model.parameters.start[None], model.latent_start[None], ())
    return model


def in_threes(frame):
    """Every hospital has enough rows in each of its areas."""
    return frame[frame.groupby(["hospital", "area"]).x.transform("size") >= 3]


def with_a_stray(frame):
    """One admission to the first hospital from an area of its site's other one."""
    stray = frame[frame.hospital == 3].area.mode()[0]
    row = frame.index[(frame.hospital == 3) & (frame.area == stray)][0]
    return frame.assign(hospital=frame.hospital.mask(frame.index == row, 0))


def test_one_patient_of_a_hospital_in_an_area_keeps_the_dense_layout_or_refuses_it(tmp_path):
    def plan(areas, frame, policy, folder):
        (tmp_path / folder).mkdir()
        return first_answer(study_of(areas), Gated(study_of(areas), frame, policy, tmp_path / folder)).plan

    frame = in_threes(FRAME)
    assert plan(60, frame, Policy(), "a").anonymous
    assert not plan(60, with_a_stray(frame), Policy(), "b").anonymous
    assert plan(6_000, with_a_stray(frame), THIN, "c").anonymous
    with pytest.raises(
        RefusalError, match=r"'s0'.*groups of 'site:hospital' by the nodes of 'area'.*min_node_rows = 1"
    ):
        plan(6_000, with_a_stray(frame), Policy(), "d")


def test_thin_nodes_do_not_admit_a_group_of_one(tmp_path):
    study, frame = study_of(6_000), FRAME.assign(hospital=FRAME.hospital.mask(FRAME.index == 0, 99))
    with pytest.raises(RefusalError, match=r"min_cell \(a cell of the groups of 'site:hospital' has too few"):
        first_answer(study, Gated(study, frame, THIN, tmp_path))


def test_check_tells_of_a_group_that_the_policy_would_refuse(tmp_path):
    study, rows, policy = (tmp_path / name for name in ("study.toml", "north.csv", "policy.toml"))
    study.write_text(
        'formula = "level ~ x + (1 | site:hospital)"\nfamily = "gaussian"\n'
        'effects.area = { model = "rw1", index = "area", range = [1, 6000] }\n'
    )
    policy.write_text("min_node_rows = 1\n")
    FRAME.assign(hospital=FRAME.hospital.mask(FRAME.index == 0, 99)).drop(columns="site").to_csv(rows, index=False)
    done = CliRunner().invoke(app, ["check", str(study), str(rows), "--policy", str(policy), "--json"])
    assert "the groups of 'site:hospital' has too few" in done.output


@pytest.mark.parametrize(
    ("policy", "changes", "words"),
    [(Policy(), {}, "min_cell"), (THIN, {"features": own_features() - {"anonymous-groups"}}, "has not agreed")],
)
def test_a_coordinator_cannot_give_groups_nodes_without_asking(tmp_path, policy, changes, words):
    study, frame = study_of(), with_a_stray(in_threes(FRAME))
    model = agreed(study, in_process(study, by_site(frame)))
    with pytest.raises(RefusalError, match=words):
        curvature(model, Gated(study, frame, policy, tmp_path, **changes), model.parameters.start)


@pytest.mark.slow
def test_a_dose_that_one_patient_of_a_hospital_had_is_not_sent_in_its_row(tmp_path):
    """At that site, the other hospital's doses hide it in every sum."""
    dosed = FRAME.assign(x=FRAME.x.abs().mask(FRAME.hospital == 0, 0))
    dosed.loc[dosed.index[dosed.hospital == 0][0], "x"] = 1.7

    def plan(areas, frame, folder):
        (tmp_path / folder).mkdir()
        return first_answer(study_of(areas), Gated(study_of(areas), frame, THIN, tmp_path / folder)).plan

    assert plan(60, dosed.assign(x=dosed.x.mask(dosed.x == 1.7, 0)), "a").anonymous
    assert not plan(60, dosed, "b").anonymous
    with pytest.raises(RefusalError, match=r"'s0'.*max_leverage \(in a group of 'site:hospital', the term 'x' singles"):
        plan(6_000, dosed, "c")


def test_groups_that_passed_before_the_knots_came_are_judged_again_at_them(tmp_path):
    """The first hospital has one row above the first knot, which a straight line does not single out."""
    frame = FRAME.assign(x=FRAME.x.mask(FRAME.hospital == 0, -1 - FRAME.x.abs()))
    frame.loc[frame.index[frame.hospital == 0][0], "x"] = 1.0
    study = study_of(formula="level ~ ns(x, 3) + (1 | site:hospital)")
    model = agreed(study, in_process(study, by_site(frame)))

    class Early(Gated):
        def ask(self, request):
            plan = Plan.from_json(request.plan).model_copy(update={"anonymous": model.plan.anonymous, "format": 3})
            return super().ask(replace(request, plan=plan.to_json()))

    with pytest.raises(RefusalError, match=r"'s0'.*in a group of 'site:hospital', the term 'ns"):
        agree(study, Early(study, frame, THIN, tmp_path))
