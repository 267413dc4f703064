"""What a site remembers of earlier studies, against differences that are counted row by row."""

import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from fedinla.errors import InputError
from fedinla.local.disclosure import RowRules
from fedinla.local.reading import read_rows
from fedinla.tables import read_table
from fedinla_client.site.differences import concerns
from fedinla_client.site.history import History, PresentRows
from tests.privacy.patients import patients, study_of

FRAME = patients()
SITES = ("north", "south", "west")
FIXTURE = Path(__file__).with_name("fixtures") / "history-format-1"


class Steward:
    def __init__(self, home):
        self.history, self.count = History(home), 0

    def compare(self, formula="y ~ age", source=FRAME, sites=SITES, person="", cap=1000, **keys):
        study, self.count = study_of(formula, **keys), self.count + 1
        table = read_table(source, "north", study.columns)
        rows = read_rows(study, table)
        present = PresentRows(self.history.key, table, rows, lambda columns: read_table(source, "north", columns))
        self.cohort = present.cohort(f"{self.count:012x}", "rows", sites, study.columns, person)
        self.earlier = self.history.earlier("rows", self.cohort.study)
        self.cohort, self.present, self.study = replace(self.cohort, terms=study.to_json()), present, study
        return present.differences(self.cohort, self.earlier, cap)

    def alike(self, *terms, **keys):
        differences = self.compare(*terms, **keys)
        return bool(self.present.alike(RowRules(), self.study, self.earlier, differences))

    def answer(self, *terms, **keys):
        self.compare(*terms, **keys)
        self.history.add(self.cohort)
        return self

    def apart(self, *terms, **keys):
        (difference,) = self.compare(*terms, **keys).values()
        return difference.taken

    def told(self, *terms, **keys):
        differences = self.compare(*terms, cap=3, **keys)
        return " ".join(each.why for each in concerns(self.cohort, self.earlier, differences, 3))


@pytest.fixture
def site(tmp_path):
    return Steward(tmp_path)


@pytest.mark.parametrize("seed", range(5))
def test_small_differences_are_counted_even_among_identical_rows(site, seed):
    rng = np.random.default_rng(seed)
    frame = FRAME.assign(first=rng.integers(2, size=len(FRAME)))
    flipped = rng.permutation(len(frame)) < seed
    frame["second"] = frame["first"] ^ flipped
    frame["opposite"] = 1 - frame["second"]
    site.answer("ill ~ sex", frame, subset="first == 1")
    assert site.apart("y ~ age", frame, subset="second == 1") == seed
    assert site.apart("y ~ age", frame, subset="second == 1", cap=2) == min(seed, 2)
    (difference,) = site.compare("y ~ age", frame, subset="opposite == 1").values()
    assert difference.excluded == difference.rest == seed


@pytest.mark.parametrize(
    ("name", "save"),
    [
        ("rows.csv", lambda frame, path: frame.to_csv(path, index=False, sep=";", decimal=",", float_format="%.15g")),
        ("rows.xlsx", lambda frame, path: frame.to_excel(path, index=False)),
    ],
)
def test_a_fresh_export_has_the_same_rows(site, tmp_path, name, save):
    site.answer("y ~ age + sex")
    export = FRAME.sample(frac=1, random_state=0).iloc[:, ::-1].assign(exported="today", income=0)
    save(export.rename(columns={"age": "AGE"}), tmp_path / name)
    assert site.apart("events ~ ward", tmp_path / name) == 0
    save(export[1:], tmp_path / name)
    assert site.apart("events ~ ward", tmp_path / name) == 1


def test_every_row_of_a_long_file_counts(site):
    frame = pd.DataFrame({"y": np.arange(70_000) % 7, "age": np.arange(70_000)})
    assert site.answer(source=frame).apart(source=frame[::-1], subset="age > 0 & age != 32768 & age < 69999") == 3


def test_a_corrected_row_is_one_person_and_a_lost_column_leaves_the_counts(site):
    site.answer()
    assert site.apart(source=FRAME.assign(age=FRAME.age + FRAME.two)) == 2
    assert site.apart("y ~ sex", FRAME[1:].drop(columns="age")) == 1


def test_ids_too_long_for_a_double_hide_no_difference(site):
    frame = FRAME.assign(number=10**18 + np.arange(len(FRAME)))
    site.answer(source=frame, person="number")
    assert site.apart(source=frame[1:], person="number") == 1
    assert site.apart("y ~ sex", frame[1:].drop(columns="age"), person="number") == 1


def test_the_rows_of_one_person_count_once(site):
    site.answer(person="pair")
    assert site.apart(person="pair", subset="pair > 1") == 2
    assert site.apart(person="pair", subset="id != 1000") == 1


def test_a_subset_within_a_subset_and_a_complement_are_noticed(site):
    site.answer(subset="id < 1060")
    assert "differ from those of study 000000000001 by fewer than 3" in site.told(subset="id < 1060 & id != 1017")
    assert "complement" in site.told(subset="id > 1060")
    assert "complement" in site.told(subset="id >= 1058")
    for subset in ("id < 1060", "id < 1057", "id >= 1060", "id > 1062", "id > 0"):
        assert site.told(subset=subset) == ""


def test_one_site_more_or_less_is_noticed_on_the_same_rows(site):
    site.answer()
    assert "by 'west' alone" in site.told(sites=SITES[:2])
    assert "by 'east' alone" in site.told(sites=(*SITES, "east"))
    assert site.told(sites=(*SITES, "east", "hill")) == site.told(sites=SITES[:2], subset="id < 1060") == ""


def test_a_difference_that_was_approved_is_raised_again_only_for_new_columns(site):
    fewer = {"subset": "one == 0"}
    site.answer().answer(**fewer)
    assert site.told() == site.told(**fewer) == site.told("y ~ age + income") == ""
    assert site.answer("y ~ age + income").told("y ~ age + income", **fewer)


@pytest.mark.parametrize(
    ("formula", "keys", "is_alike"),
    [
        ("y ~ ifelse(id == 1017, 0, age)", {}, True),
        ("y ~ I(2 * age + income / 1e4 + two)", {}, True),
        ("I(y + one) ~ age", {}, True),
        ("y ~ sex + offset(age + one)", {}, True),
        ("y ~ age", {"subset": "id < 1060"}, False),
        ("y ~ I(age + three)", {}, False),
        ("y ~ age + income + ward", {}, False),
        ("events ~ log(age) + sex * ward + log(income)", {"family": "poisson"}, False),
        ("Surv(years, ill) ~ cut(age, c(0, 50, 70, 120))", {"family": "cox"}, False),
    ],
)
def test_columns_that_differ_from_an_earlier_studys_in_a_few_people(site, formula, keys, is_alike):
    assert site.answer("y ~ age + income").alike(formula, **keys) == is_alike


def test_a_term_that_stands_for_a_subset_and_weights_that_differ_in_one_row(site):
    frame = FRAME.assign(other=FRAME.variance + FRAME.one)
    site.answer(source=frame, subset="id < 1060").answer(source=frame, weights="variance")
    assert site.alike("y ~ I(age * (id < 1061))", frame)
    assert not site.alike("y ~ I(age * (id < 1070))", frame)
    assert site.alike(source=frame, weights="other")


def test_among_a_few_people_two_versions_of_a_column_are_compared(site):
    site.answer("y ~ age + sex", few := FRAME[15:19])
    assert site.alike("y ~ ifelse(id == 1017, 0, age)", few)
    assert not site.alike("y ~ log(age) + income + ward", few)


def test_columns_that_were_let_through_are_not_raised_again(site):
    assert not site.answer().answer(crafted := "y ~ I(age + one)").alike(crafted)


def test_a_record_with_its_terms_is_still_compared(tmp_path):
    site = Steward(shutil.copytree(FIXTURE.with_name("history-format-1-with-terms"), tmp_path / "home"))
    site.count = 1
    assert site.alike("y ~ I(age + one)")


def test_format_1_still_counts(tmp_path):
    site = Steward(shutil.copytree(FIXTURE, tmp_path / "home"))
    site.count = 1
    frame = pd.DataFrame({"y": np.arange(20) / 3, "sex": ["F", "M"] * 10})
    assert [site.apart("y ~ sex", rows) for rows in (frame, frame[2:])] == [0, 2]


def test_a_lost_key_or_damaged_record_is_not_taken_for_no_history(site, tmp_path):
    record = tmp_path / "history" / f"{site.answer().cohort.study}.json"
    record.write_text(record.read_text().replace('"sketch": "', '"sketch": "AAAA'))
    with pytest.raises(InputError, match="earlier study is damaged"):
        site.compare()
    (tmp_path / "history" / "key.json").unlink()
    with pytest.raises(InputError, match="key to its earlier studies is lost"):
        site.compare()
