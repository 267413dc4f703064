from decimal import Decimal

import numpy as np
import pytest

from fedinla.errors import InputError
from fedinla.labels import canonical_label, check_distinct, sort_labels


@pytest.mark.parametrize(
    ("label", "spellings"),
    [
        ("1", [1, 1.0, "1", "1.0", " 1.00 ", np.int8(1), np.float32(1), np.float64(1), Decimal("1.0")]),
        ("100000", [1e5, "1e+05", "1.00E+05"]),
        ("0.00001", [1e-5, "1e-05"]),
        ("0", [-0.0, "-0", "0.0"]),
        ("true", [True, np.True_]),
        ("Zürich", ["Zu\u0308rich", "\u200bZürich\xa0"]),
        ("12345678901234567891", [12345678901234567891, "12345678901234567891.0"]),
        *[(code, []) for code in ("007", "1.10", "1e3", "2E10", "3+", "TRUE")],
    ],
)
def test_spellings_of_one_label(label, spellings):
    assert {canonical_label(spelling) for spelling in [label, *spellings]} == {label}


def test_order_is_numeric_only_if_all_are_numbers():
    assert sort_labels(["10", "9", "-1", "2.5", "9"]) == ("-1", "2.5", "9", "10")
    assert sort_labels(["10", "9", "b", "B", "é"]) == ("10", "9", "B", "b", "é")
    assert sort_labels(["10000000000000000001", "9999999999999999999"])[0] == "9999999999999999999"


@pytest.mark.parametrize(
    "labels",
    [
        *["M|m", "M|male", "F|M|Male", "007|7", "true|TRUE", "N|No|Y", "N|North|South", "1|true", "1.5|1.50"],
        *["1,5|1.5", "1,234|1234", "Zürich|Zurich", "New York|New  York", "Plzeň|Plzeò", "Zürich|ZÃ¼rich"],
    ],
)
def test_one_level_spelt_twice_stops(labels):
    with pytest.raises(InputError, match=r"'g'.*\[labels.g\].*\[factors\]") as stop:
        check_distinct("g", labels.split("|"))
    assert sum(repr(label) in stop.value.detail for label in labels.split("|")) == 2
    assert not any(repr(label) in stop.value.message for label in labels.split("|"))


@pytest.mark.parametrize(
    "labels",
    [
        *["A|AB|B|O", "A|AB|B|O|Other", "1|10|100", "I|II|III|IV|IIIa", "V|VIII", "low|lower", "P1|P10", "0|1"],
        *["A|B|C|Control", "A|AA|AAA|AAAA", "N|NE|NNE", "M|F", "yes|no", "1|1.1|11", "か|が", "A+|A-", "007|070"],
    ],
)
def test_ordinary_labels_are_kept_apart(labels):
    assert check_distinct("g", labels.split("|")) is None
