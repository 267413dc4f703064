"""Writes the data of the disease map and the survival study beside their study files. None of it is real."""

import json
from pathlib import Path

import numpy as np
import pandas as pd

HERE = Path(__file__).parent
DEPRIVATION_EFFECT, TREATMENT_EFFECT, AGE_EFFECT = 0.25, -0.4, 0.3


def disease_map(rng: np.random.Generator) -> None:
    """Hexagonal districts with one hot spot. The last is an island, and the first reports nothing."""
    line, column = np.divmod(np.arange(48), 8)
    centres = np.vstack([np.column_stack([np.sqrt(3) * (column + line % 2 / 2), 1.5 * line]), [16, 7.5]])
    angles = np.pi / 6 + np.pi / 3 * (np.arange(7) % 6)
    codes = [f"D{number:02}" for number in range(1, 50)]
    rings = (centres[:, None] + np.column_stack([np.cos(angles), np.sin(angles)])).round(8)
    features = [
        {"type": "Feature", "properties": {"code": code}, "geometry": {"type": "Polygon", "coordinates": [ring]}}
        for code, ring in zip(codes, rings.round(4).tolist(), strict=True)
    ]
    (HERE / "disease-map/districts.geojson").write_text(json.dumps({"type": "FeatureCollection", "features": features}))

    risk = 0.7 * np.exp(-((centres - [9, 5]) ** 2).sum(axis=1) / 12) + rng.normal(0, 0.08, 49)
    districts = pd.DataFrame({"district": codes, "deprivation": rng.normal(size=49).round(2), "risk": risk})
    districts["expected"] = rng.uniform(3, 15, 49).round(1)
    districts["agency"] = np.array(["west", "centre", "east"])[np.digitize(centres[:, 0], [4.5, 9])]
    rows = districts[1:].merge(pd.DataFrame({"year": range(2020, 2025)}), how="cross")
    log_rate = rows.risk - 0.2 + DEPRIVATION_EFFECT * rows.deprivation - 0.05 * (rows.year - 2022)
    rows["cases"] = rng.poisson(rows.expected * np.exp(log_rate))
    for agency, own in rows.drop(columns="risk").groupby("agency"):
        own.drop(columns="agency").to_csv(HERE / f"disease-map/sites/{agency}.csv", index=False)


def survival(rng: np.random.Generator) -> None:
    """Weibull times with a falling hazard, censored after one to five years."""
    for hospital, size in {"harbour": 260, "hill": 180, "river": 220, "valley": 140}.items():
        surgeon, age = rng.integers(8, size=size), rng.normal(65, 9, size).round().astype(int)
        is_new = rng.random(size) < 0.5
        log_hazard = -1.1 + TREATMENT_EFFECT * is_new + AGE_EFFECT * (age - 65) / 10 + rng.normal(0, 0.3, 8)[surgeon]
        death, end = (rng.exponential(size=size) / np.exp(log_hazard)) ** (1 / 0.7), rng.uniform(1, 5, size)
        columns = {
            "years": np.minimum(death, end).round(3).clip(min=0.001),
            "died": np.where(death < end, "yes", "no"),
            "treatment": np.where(is_new, "new", "standard"),
            "age": age,
            "surgeon": surgeon + 1,
        }
        pd.DataFrame(columns).to_csv(HERE / f"survival/sites/{hospital}.csv", index=False)


if __name__ == "__main__":
    disease_map(np.random.default_rng(1))
    survival(np.random.default_rng(2))
