"""No row and no request moves a site's sums by more than the stated sensitivity."""

import numpy as np
import pandas as pd
import pytest

from fedinla.errors import RefusalError
from fedinla.local.noisy.sums import BLOCK, Block, bounded_sums
from fedinla.questions.noisy import ROW_BOUND, schedule
from fedinla.study import Study
from tests.differential.studies import MODELS, keys_of, map_keys, people, request_for, site_of, study_of

TABLE = {"describe": {"columns": ["age", "arm", "site"], "by": "arm"}}
STUDIES = {
    "binomial": keys_of(**MODELS["binomial"], **TABLE),
    "gaussian": keys_of(**MODELS["gaussian"]),
    "poisson": keys_of(**MODELS["poisson"]),
    "expressions": keys_of(
        formula="level ~ ns(age, knots = 50, Boundary.knots = c(30, 80)) * arm + cut(years, c(0, 1, 2)) + log(age)"
        " + poly(visits, 2, raw = TRUE) + ifelse(is.na(years), 0, years) + site + offset(sqrt(visits))",
        family="gaussian",
        subset='age > 30 | arm == "old" | years > "1970-01-02"',
    ),
    "map": map_keys(),
}
WILD_NUMBERS = [0, 1, -1, 1e-300, 1e-8, 1e8, -1e15, 1e300, np.inf, -np.inf, np.nan]
WILD_CELLS = [
    "",
    "NA",
    "0",
    "1",
    "12",
    "100",
    "-1e300",
    "1e999",
    "inf",
    "1,5",
    '"1,234"',
    "old",
    "OLD",
    "r3",
    "#DIV/0!",
]
WILD_CELLS += ["2020-01-31", "31/01/2020", "Total", "9" * 5000, '"', "\x00", "é", "1.2E+15", "true", ";;;;;;;;;;;;;;;;"]


def wild(rng):
    scale, share = 10.0 ** rng.integers(-3, 4), rng.choice([0, 0, 0.3])
    return lambda shape: np.where(
        rng.random(shape) < share, rng.choice(WILD_NUMBERS, shape), scale * rng.normal(0.3, 1, shape)
    )


def distance(first, second, request):
    """Squared, in exact integers."""
    one, other = first.sums_without_noise(request), second.sums_without_noise(request)
    return sum(int(each) ** 2 for name in one for each in (one[name] - other[name]).ravel())


@pytest.mark.parametrize("name", STUDIES)
def test_no_line_and_no_request_exceeds_the_sensitivity(name, tmp_path):
    study, rng = Study.from_keys(STUDIES[name]), np.random.default_rng(list(name.encode()))
    header, *lines = people(23).to_csv(index=False).encode().splitlines()

    def site(lines):
        (tmp_path / "a.csv").write_bytes(b"\n".join([header, *lines]))
        return site_of(study, tmp_path / "a.csv")

    base, largest = site(lines), 0
    kinds = {release.kind: release for release in schedule(study)}.values()
    for trial in range(len(WILD_CELLS) + 15):
        cells = lines[rng.integers(len(lines))].split(b",")
        for place in rng.choice(len(cells), rng.integers(1, 4)):
            cells[place] = (WILD_CELLS[trial:] or [rng.choice(WILD_CELLS[:7])])[0].encode("latin-1")
        at = rng.choice([0, rng.integers(len(lines)), len(lines)])
        neighbour = site([*lines[:at], b",".join(cells), *lines[at:]])
        for release in kinds:
            moved = distance(base, neighbour, request_for(study, release, wild(rng)))
            assert moved <= base.sensitivity**2
            largest = max(largest, moved)
    assert largest > 0.7 * base.sensitivity**2  # the bound is not met by leaving every row out


def test_a_whitening_cannot_magnify_the_rounding_of_other_rows():
    """With two equal columns, a huge whitening leaves of each row only its rounding error."""
    columns = {"copy": {"range": [18, 100]}}
    study, frame = study_of(formula="died ~ age + copy", family="binomial", columns=columns), people(BLOCK + 9)
    frame["copy"] = frame["age"]
    whitening = np.outer([0, 1, -1], [1.1e17, 1.7e17, 2.3e17])
    request = request_for(study, schedule(study)[1], lambda shape: whitening if len(shape) == 2 else np.ones(shape))
    assert distance(site_of(study, frame), site_of(study, frame[1:]), request) <= ROW_BOUND**2


def test_a_person_counts_for_at_most_the_declared_rows():
    study, frame = study_of({"person": "id", "most_rows": 3}, **MODELS["binomial"]), people(30)
    visits = pd.DataFrame([frame.iloc[0].to_dict() | {"id": each, "died": 1} for each in ["x7", "X7 "] * 20])
    base, neighbour = site_of(study, frame), site_of(study, pd.concat([visits[:9], frame, visits[9:]]))
    assert base.sensitivity == 3 * ROW_BOUND and len(neighbour.rows.y) == 33
    request = request_for(study, schedule(study)[1], lambda shape: 9.0 * np.ones(shape) * (len(shape) > 1))
    assert 0.9 * base.sensitivity**2 < distance(base, neighbour, request) <= base.sensitivity**2


def test_which_rows_are_kept_of_one_person_depends_on_no_other():
    study, frame = study_of({"person": "id", "most_rows": 2}, **MODELS["gaussian"]), people(60)
    frame["id"], frame["level"] = np.random.default_rng(0).integers(12, size=60), np.arange(60) / 10
    kept = set(site_of(study, frame).rows.y)
    assert len(kept) == frame["id"].value_counts().clip(upper=2).sum()
    assert not len(site_of(study, frame[:0]).rows.y) and not len(site_of(study, frame.assign(id=None)).rows.y)
    for person, own in frame.groupby("id"):
        assert set(site_of(study, frame[frame["id"] != person]).rows.y) == kept - set(own["level"])


def test_the_sums_drop_a_row_that_is_too_long_whoever_made_it():
    vectors, roots = np.array([[0.6, 0.6, np.nan, np.inf, 1.0]]), np.array([[0.5, 0.9, 0, 0, 0.02]])
    sums = bounded_sums([Block(vectors, roots)], (1,), 1)
    assert (sums["sums"].item(), sums["products"].item()) == (int(0.6 * ROW_BOUND), ROW_BOUND // 4)


def test_a_site_answers_each_release_once_and_no_other():
    study = study_of(**MODELS["binomial"])
    site, (totals, step, *_) = site_of(study, people(20)), schedule(study)
    first = site.answer(request_for(study, step))
    assert np.array_equal(first["products"], site.answer(request_for(study, step))["products"])
    with pytest.raises(RefusalError, match="has been made, for another request"):
        site.answer(request_for(study, step, np.zeros))
    for index in (totals.index, len(schedule(study)), 1.5, np.nan):
        request = request_for(study, step)
        request.arrays["release"][0] = index
        with pytest.raises(RefusalError, match="no release"):
            site.answer(request)
    request = request_for(study, totals)
    with pytest.raises(RefusalError, match="other sites"):
        site.answer(
            type(request)(request.kind, request.plan.replace('"c"', '"c","d"'), request.arrays, request.expects)
        )
