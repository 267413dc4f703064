"""What [privacy] cannot cover is refused by name, from the study alone."""

import re

import numpy as np
import pytest

from fedinla.errors import InputError
from fedinla.questions.methods import METHODS
from fedinla.study import Study
from fedinla.study.formula_parser import parse_formula
from fedinla.study.ranges import range_of
from tests.differential.studies import AREAS, MODELS, keys_of, map_keys, people, site_of, study_of

LOGISTIC = MODELS["binomial"]


def formula(text, **keys):
    return keys_of(**LOGISTIC | {"formula": text} | keys)


@pytest.mark.parametrize(
    ("keys", "named"),
    [
        (formula("died ~ age + (1 | site)"), "random effect of 'site'"),
        (formula("died ~ s(age)"), "s(age)"),
        (formula("died ~ scale(age)"), "Give center and scale"),
        (formula("died ~ poly(age, 2)"), "raw = TRUE"),
        (formula("died ~ ns(age, df = 3)"), "Give knots"),
        (formula("died ~ factor(age)"), "levels depend on the rows"),
        (formula("died ~ log(years)"), "'log(years)' must be a number"),
        (formula("died ~ bmi"), "what 'bmi' may hold"),
        (formula("cbind(visits, years) ~ age"), "cbind"),
        (formula("died ~ age", family="binomial_probit"), "binomial_probit family"),
        (formula("died ~ age", event_label="dead"), "two labels of 'died'"),
        (formula("died ~ age", subset='arm == "odl"'), "label 'odl'"),
        (formula("died ~ age", weights="years"), "key 'weights'"),
        (formula("died ~ age", missing="impute"), "key 'missing'"),
        (formula("died ~ arm", standardise={"column": "arm", "values": ["new", "old"]}), "key 'standardise'"),
        (formula("died ~ age", effects={"area": {"model": "iid", "index": "arm"}}, factors={"arm": [1, 2]}), "'areas'"),
        (keys_of(formula="Surv(years, died) ~ 1", describe={"columns": ["age"]}), "survival curves"),
        (keys_of({"most_rows": 2}, **LOGISTIC), "Add person"),
        (keys_of({"epsilon": 0}, **LOGISTIC), "epsilon"),
        (map_keys(formula="died ~ age + offset(log(expected))"), "takes 'age' from the public table"),
        (map_keys({"areas": {"area": AREAS[:1] * 2, "expected": [1, 2]}}), "same area"),
        (map_keys({"areas": "absent.csv"}), "absent.csv"),
        (map_keys(family="binomial"), "poisson family"),
    ],
)
def test_it_is_refused_by_name(keys, named):
    with pytest.raises(InputError, match=re.escape(named)):
        Study.from_keys(keys)


def test_a_private_study_has_only_noisy_questions_and_no_other_has_any():
    private, exact = study_of(**MODELS["gaussian"]), METHODS["exact"]
    assert [each.name for each in exact.questions_for(private)] == ["noisy_totals", "noisy_step", "noisy_residuals"]
    assert not any("noisy" in each.name for each in exact.questions_for(Study.from_keys(LOGISTIC)))
    for name in METHODS.keys() - {"exact"}:
        with pytest.raises(InputError, match=f"{name} method cannot"):
            METHODS[name].check(private)


def test_a_term_that_could_overflow_is_refused_whatever_the_rows():
    study = study_of(formula="died ~ poly(x, 8, raw = TRUE)", family="binomial", columns={"x": {"range": [0, 1e14]}})
    with pytest.raises(InputError, match="too large to compute"):
        site_of(study, people(0).assign(x=0.0))


def test_the_public_table_travels_in_the_study(tmp_path):
    (tmp_path / "areas.csv").write_text("area,expected\nr1,2.5\nr2,4\n")
    study = Study.from_keys(map_keys({"areas": "areas.csv"}), tmp_path)
    assert Study.from_json(study.to_json()).privacy.areas == {"area": ("r1", "r2"), "expected": ("2.5", "4")}
    assert study.columns_at("a") == ("died", "area")


@pytest.mark.parametrize(
    "text", ["x^2", "x^3 - y", "abs(x) * y", "1 / (x + 3)", "exp(-x / y)", "sqrt(y)^x", "log1p(y)"]
)
def test_a_range_holds_every_value(text):
    (variable,) = parse_formula(f"z ~ I({text})").variables
    x, y = np.meshgrid(np.linspace(-2, 3, 51), np.linspace(0.5, 4, 36))
    values = variable.evaluate({"x": x, "y": y})
    assert range_of(variable, {"x": (-2, 3), "y": (0.5, 4)}) == pytest.approx((values.min(), values.max()))
