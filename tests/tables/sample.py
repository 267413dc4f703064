"""One small table, and what every form of it must be read as."""

import numpy as np
import pandas as pd

CLEAN = """\
id,town,dose,income,died
1,Zürich,0.1,1234.5,1
2,Genève,-2.675,,0
3,NA,1e-07,23456.75,0
10,São Paulo,0.333333333333333,987,
"""
COLUMNS = ("id", "town", "dose", "income", "died")


def frame():
    return pd.DataFrame(
        {
            "id": [1, 2, 3, 10],
            "town": ["Zürich", "Genève", None, "São Paulo"],
            "dose": [0.1, -2.675, 1e-07, 0.333333333333333],
            "income": [1234.5, np.nan, 23456.75, 987],
            "died": [1, 0, 0, np.nan],
        }
    )


def spelt(labels):
    return [labels.names[code] if code >= 0 else None for code in labels.codes]


def assert_clean(table):
    assert len(table) == 4
    assert [table.kind(column) for column in COLUMNS] == ["number", "text", "number", "number", "number"]
    assert table.labels("id").names == ("1", "2", "3", "10")
    assert spelt(table.labels("town")) == ["Zürich", "Genève", None, "São Paulo"]
    np.testing.assert_array_equal(table.numbers("dose"), [0.1, -2.675, 1e-07, 0.333333333333333])
    np.testing.assert_array_equal(table.numbers("income"), [1234.5, np.nan, 23456.75, 987])
    np.testing.assert_array_equal(table.binary("died"), [1, 0, 0, np.nan])
