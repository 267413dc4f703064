"""docs/files.md, end to end: sites that save the same rows in different forms give the clean files' result."""

import csv
import unicodedata

import numpy as np
import pandas as pd
import pytest

from fedinla.results import read_result
from tests.docs.pages import run_shell
from tests.fits import distance, fit

SITES = ("east", "north", "south", "west")
KEYS = {"formula": "ill ~ größe + town + (1 | ward)", "family": "binomial"}


def clean_rows(seed):
    rng = np.random.default_rng(seed)
    size, ward = rng.normal(1.7, 0.1, 80).round(2), rng.integers(1, 6, 80)
    ill = (rng.logistic(size=80) < 8 * (size - 1.7) + (ward - 3) / 2).astype(int)
    size[[3, 11]] = np.nan
    return pd.DataFrame({"ill": ill, "größe": size, "town": rng.choice(["Bern", "Zürich"], 80), "ward": ward})


def german_excel(rows, folder):
    text = rows.assign(ill=rows.ill.map({1: "WAHR", 0: "FALSCH"})).to_csv(sep=";", decimal=",", index=False)
    (folder / "east.csv").write_text(f"Export 2024;;;\n;;;\n{text};;;\n", encoding="cp1252", newline="\r\n")


def unicode_text(rows, folder):
    rows = rows.assign(ill=rows.ill.map({1: "Yes", 0: "no"}), ward=rows.ward * 1.0).iloc[:, ::-1]
    text = rows.rename(columns=lambda name: f" {name.title()} ").to_csv(sep="\t", na_rep="N/A", index=False)
    (folder / "north.txt").write_text(text, encoding="utf-16", newline="\r\n")


def quoted_on_a_mac(rows, folder):
    text = rows.to_csv(quoting=csv.QUOTE_ALL, na_rep=".")
    (folder / "south.csv").write_text(unicodedata.normalize("NFD", text), encoding="utf-8-sig", newline="\r")


def workbook(rows, folder):
    with pd.ExcelWriter(folder / "west.xlsx") as book:
        pd.DataFrame({"Read me": ["The data are on the next sheet."]}).to_excel(book, sheet_name="Notes", index=False)
        rows = rows.assign(ill=rows.ill == 1, ward=rows.ward.astype(str))
        rows.to_excel(book, sheet_name="Data", startrow=2, startcol=1, na_rep="NA", index=False)
        book.sheets["Data"]["A1"] = "Patients of the west"


@pytest.mark.parametrize("verb", ["fit", "rehearse"])
def test_four_sites_with_four_forms_give_the_clean_result(verb, tmp_path):
    frames = {site: clean_rows(seed) for seed, site in enumerate(SITES)}
    for save, rows in zip((german_excel, unicode_text, quoted_on_a_mac, workbook), frames.values(), strict=True):
        save(rows, tmp_path)
    study = "".join(f'{key} = "{value}"\n' for key, value in KEYS.items())
    (tmp_path / "study.toml").write_text(study, encoding="utf-8-sig", newline="\r\n")

    status, output = run_shell(f"fedinla {verb} study.toml east.* north.* south.* west.* --out r --no-report", tmp_path)
    assert status == 0, output
    result = read_result(tmp_path / "r")
    assert (result.summary["rows"], result.summary["rows_left_out"]) == (312, 8)
    assert distance(result, fit(frames, **KEYS)) < 1e-6
