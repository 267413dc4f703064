"""Each row is read on its own, and a bad one contributes nothing and shows in no message."""

import gzip

import numpy as np
import pandas as pd
import pytest

from fedinla.errors import InputError
from fedinla.local.noisy.assumptions import MOST_ROWS, unmet_assumptions
from fedinla.questions.noisy import ROW_BOUND, schedule
from fedinla.sites import ANSWER_BOUND
from fedinla.study import Study
from fedinla.tables.by_row import read_by_row
from tests.differential.studies import MODELS, map_keys, people, request_for, site_of, study_of

HEADER, GOOD = b"died,age,arm", [b"1,61.125,old", b"0,45,new", b"yes,70.5,NEW"]
BAD = [b"1,6O,old", b"2,50,old", b"1,50,other", b'1,"50,old', b"1,50", b"1,50,old,7", b"Total,176,", b"1,50,\xe9\xff"]
BAD += [
    b'1,"1,234",old',
    b"1,1e999,old",
    b"1,#N/A,old",
    b"died,age,arm",
    b"\x00" * 300,
    b"1;50;old",
    b"1,01/02/2020,old",
]
STUDY = study_of(**MODELS["binomial"])


def read(tmp_path, content, study=STUDY, settings=""):
    (tmp_path / "a.csv").write_bytes(content)
    (tmp_path / "a.fedinla.toml").write_text(settings)
    return site_of(study, tmp_path / "a.csv")


def assert_same(found, expected):
    assert np.array_equal(found.rows.y, expected.rows.y) and np.array_equal(found.rows.design, expected.rows.design)


@pytest.mark.parametrize("line", BAD)
def test_a_bad_line_changes_nothing_but_the_sites_own_notes(line, tmp_path):
    clean = read(tmp_path, b"\n".join([HEADER, *GOOD]))
    assert clean.rows.y.tolist() == [1, 0, 1] and not clean.notes
    for lines, number in (([line, *GOOD], 2), ([*GOOD, line], 5)):
        spoilt = read(tmp_path, b"\n".join([HEADER, *lines]))
        assert_same(spoilt, clean)
        assert [note.rpartition(": ")[2] for note in spoilt.notes] == [f"line {number}."]


def test_every_form_of_a_table_gives_the_same_rows(tmp_path):
    frame = people(30)
    expected, text = site_of(STUDY, frame), frame.to_csv(index=False)
    german = frame.to_csv(index=False, sep=";", decimal=",", lineterminator="\r\n")
    for content in (text.encode(), text.encode("utf-16"), gzip.compress(text.encode()), german.encode("utf-8-sig")):
        assert_same(read(tmp_path, content), expected)
    assert_same(site_of(STUDY, frame.astype(str)), expected)
    renamed = f"Export\n{text.replace('arm', 'group').replace('old', 'O')}31,-9,O,1,r1,1,1,1"
    settings = 'header_line = 2\nmissing = [-9]\n[columns]\ngroup = "arm"\n[labels.arm]\nO = "old"'
    assert_same(read(tmp_path, renamed.encode(), settings=settings), expected)
    pytest.importorskip("pyarrow")
    assert_same(read(tmp_path, frame.to_parquet()), expected)


def test_a_cell_with_a_line_break_is_pointed_out_and_its_lines_are_still_read_alone(tmp_path):
    lines = [b"died,age,arm,note", b'1,50,old,5" tall', b'1,50,old,"seen', b"0,60,new,again", b'today"', b'0,7,new,"x']
    site = read(tmp_path, b"\n".join(lines))
    assert site.rows.y.tolist() == [1, 0]
    assert [note.rpartition(": ")[2] for note in site.notes if "line break" in note] == ["line 3, 4, 5."]


def test_spellings_of_an_identifier_are_pointed_out_whether_or_not_they_count_as_one():
    names = ["007", "7", "a1", "A1", "P-012", "P12", "1-23", "12-3", "9", "9", None, "10", "100"]
    site = site_of(study_of({"person": "id"}, **MODELS["binomial"]), people(len(names)).assign(id=names))
    found = {cause.partition(" (")[0]: lines - 1 for cause, lines in site.rows.notes.items()}
    assert found["with 'id' in spellings that count as one person"].tolist() == [0, 1, 2, 3]
    assert found["with 'id' in spellings that count as two people"].tolist() == [4, 5]
    assert len(site.rows.y) == 9
    assert not site_of(site.study, people(200)).notes


def test_only_rows_that_take_part_count_towards_the_limit():
    table, is_used = read_by_row(people(6), "a", ["age"]), np.array([1, 0, 1, 1, 0, 1], dtype=bool)
    for most, beyond in ((2, [3, 5]), (4, [])):
        found = unmet_assumptions(table, None, is_used, most)
        assert np.flatnonzero(np.any(list(found.values()), axis=0)).tolist() == beyond
    assert MOST_ROWS * ROW_BOUND < 0.9 * ANSWER_BOUND / 2


def test_values_are_clamped_but_the_subset_sees_them_as_they_are():
    frame = pd.DataFrame({"visits": [40, 1, -1, 0.5, 2], "age": [130, 9, 50, 50, 50], "years": [1, 1, 1, 1, 0]})
    site = site_of(study_of(formula="visits ~ age + offset(log(years))", family="poisson", subset="age >= 18"), frame)
    assert site.rows.y.tolist() == [12] and site.rows.design[1] == pytest.approx([3**0.5])
    assert [note.partition(" ")[0] for note in site.notes] == ["2", "1", "1", "1"]


@pytest.mark.parametrize(
    "study", [study_of(**MODELS["gaussian"], describe={"columns": ["arm"]}), Study.from_keys(map_keys())]
)
def test_a_site_without_a_usable_row_answers_as_any_other(study):
    for frame in (people(0), people(3).map(lambda cell: "?")):
        site = site_of(study, frame)
        for release in schedule(study):
            assert not any(each.any() for each in site.sums_without_noise(request_for(study, release)).values())


@pytest.mark.parametrize(
    ("content", "settings", "message"),
    [
        (b"died,age\n1,50", "", "no column 'arm'"),
        (b"A title\n" + HEADER, "", "set header_line"),
        (HEADER + b"\n1,50,old", "last_line = 2", "delete those lines"),
    ],
)
def test_what_is_wrong_with_the_header_or_the_settings_is_an_error(content, settings, message, tmp_path):
    with pytest.raises(InputError, match=message):
        read(tmp_path, content, settings=settings)
