"""Each row is read on its own, and a bad one contributes nothing and shows in no message."""

import gzip

import numpy as np
import pandas as pd
import pytest

from fedinla.errors import InputError
from fedinla.questions.noisy import schedule
from fedinla.study import Study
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
