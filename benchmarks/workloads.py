"""Simulated studies, each written to a folder as study.toml and sites/*.csv."""

from pathlib import Path

import numpy as np
import pandas as pd
from scipy.ndimage import gaussian_filter
from scipy.spatial import Delaunay, KDTree
from scipy.spatial.distance import pdist, squareform
from scipy.special import expit, k1

# The field and the noise of the space-time workloads.
TRUTH = {"field.sd": 0.3, "field.range": 1.5, "field.rho": 0.85, "family.shape": 12.0}
# rows, vertices across and up, years, stations. The last has the size of the rainfall case.
SPACETIME = {
    "small": (50_000, 19, 16, 14, 500),
    "full": (873_762, 38, 32, 28, 2_500),
    "rainfall": (6_632, 18, 16, 12, 600),
}

_SPACETIME_STUDY = """\
formula = "pm25 ~ 1"
family = "gamma"
effects.trend = {{ model = "rw1", index = "year", range = [1, {years}] }}

[effects.field]
model = "matern"
coordinates = ["x", "y"]
mesh = {{ vertices = "vertices.csv", triangles = "triangles.csv" }}
over = {{ model = "ar1", index = "year", range = [1, {years}] }}

[priors]
Intercept = "normal(0, 100)"
family.shape = "gamma(1, 0.01)"
trend.sd = "pc(1, 0.01)"
field = {{ sd = "pc(1, 0.01)", range = "pc(0.5, 0.05)", rho = "pc(0.7, 0.3)" }}
"""

_MAP_STUDY = """\
formula = "{formula}"
family = "{family}"
effects.area = {{ model = "bym2", index = "area", graph = "areas.graph" }}
{effects}
[priors]
Intercept = "normal(0, 100)"
fixed = "normal(0, 10)"
area = {{ sd = "pc(1, 0.01)", phi = "beta(1, 1)" }}
{priors}
"""


def write_study(folder: Path, study: str, rows: pd.DataFrame) -> Path:
    (folder / "sites").mkdir(parents=True)
    (folder / "study.toml").write_text(study)
    for site, own in rows.groupby("site"):
        own.drop(columns="site").to_csv(folder / "sites" / f"site-{site}.csv", index=False)
    return folder


def spacetime(folder: Path, size: str) -> Path:
    """The shape of the paper's air-pollution model: Gamma, a trend and Matérn × AR(1), at two sites split in time."""
    count, across, up, years, stations = SPACETIME[size]
    rng = np.random.default_rng(7)
    column, line = np.meshgrid(np.arange(across), np.arange(up))
    edge = 8 / (across - 1)
    vertices = edge * np.column_stack([(column + line % 2 / 2).ravel(), np.sqrt(0.75) * line.ravel()])
    triangles = Delaunay(vertices).simplices
    # The hull adds slivers along the ragged sides.
    triangles = triangles[[pdist(vertices[corners]).max() < 1.1 * edge for corners in triangles]]

    indices = rng.uniform(1, vertices.max(axis=0) - 1, (stations, 2)).round(4)
    distances = pdist(indices) * np.sqrt(8) / TRUTH["field.range"]
    root = np.linalg.cholesky(squareform(distances * k1(distances)) + (1 + 1e-7) * np.eye(stations))
    lags = np.abs(np.subtract.outer(np.arange(years), np.arange(years)))
    field = np.linalg.cholesky(TRUTH["field.rho"] ** lags) @ rng.normal(size=(years, stations)) @ root.T
    trend = rng.normal(-0.02, 0.05, years).cumsum()
    year, station = rng.integers(years, size=count), rng.integers(stations, size=count)
    mean = np.exp(2.2 + trend[year] + TRUTH["field.sd"] * field[year, station])
    pm25 = (mean * rng.gamma(TRUTH["family.shape"], 1 / TRUTH["family.shape"], count)).round(4)
    rows = pd.DataFrame(indices[station], columns=["x", "y"]).assign(year=year + 1, pm25=pm25, site=2 * year // years)
    write_study(folder, _SPACETIME_STUDY.format(years=years), rows)
    pd.DataFrame(vertices, columns=["x", "y"]).to_csv(folder / "vertices.csv", index=False)
    pd.DataFrame(triangles + 1, columns=["a", "b", "c"]).to_csv(folder / "triangles.csv", index=False)
    return folder


def national_map(folder: Path, hospitals: bool, side: int = 90) -> Path:
    """400,000 admissions in 8,100 areas, at 300 hospitals of 20 agencies. The hospitals' effects may be left out.

    A map with a shorter `side` has as many admissions and hospitals for each area.
    """
    rng, (count, places) = np.random.default_rng(17), (each * side**2 // 8_100 for each in (400_000, 300))
    centres, risk = _areas(folder, side, side, rng)
    population, places = rng.lognormal(0, 0.8, side**2), rng.uniform(0, side, (places, 2))
    area = rng.choice(side**2, count, p=population / population.sum())
    hospital = KDTree(places).query(rng.normal(centres[area], 2))[1]
    agency = (places * [5, 4] // side).astype(int) @ [4, 1]
    rows = pd.DataFrame({"age": rng.integers(40, 95, count), "sex": rng.choice(["F", "M"], count)})
    eta = (
        -2 + 0.03 * (rows.age - 65) + 0.2 * (rows.sex == "M") + risk[area] + rng.normal(0, 0.25, len(places))[hospital]
    )
    rows = rows.assign(died=rng.binomial(1, expit(eta)), area=area + 1, hospital=hospital, site=agency[hospital])
    term, prior = (" + (1 | site:hospital)", '"site:hospital.sd" = "pc(1, 0.01)"') if hospitals else ("", "")
    study = _MAP_STUDY.format(formula=f"died ~ age + sex{term}", family="binomial", effects="", priors=prior)
    return write_study(folder, study, rows)


def districts(folder: Path) -> Path:
    """The shape of the germany case: a count in each of 544 districts at four sites, with a smooth covariate."""
    rng, count = np.random.default_rng(19), 544
    _, risk = _areas(folder, 32, 17, rng)
    expected, smoking = rng.lognormal(2.9, 0.8, count).round(3), rng.normal(50, 15, count).clip(0, 100).astype(int)
    deaths = rng.poisson(expected * np.exp(risk + 0.005 * (smoking - 50)))
    rows = pd.DataFrame({"area": np.arange(count) + 1, "deaths": deaths, "expected": expected, "smoking": smoking})
    study = _MAP_STUDY.format(
        formula="deaths ~ offset(log(expected))",
        family="poisson",
        effects='effects.smoke = { model = "rw2", index = "smoking", range = [0, 100] }',
        priors='smoke.sd = "pc(0.5, 0.01)"',
    )
    return write_study(folder, study, rows.assign(site=4 * rows.index // count))


def _areas(folder: Path, across: int, up: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Writes the graph of a jittered grid. Returns the centres, and a risk with sd 0.3 that is mostly smooth."""
    centres = np.argwhere(np.ones((across, up))) + rng.uniform(0.15, 0.85, (across * up, 2))
    starts, neighbours = Delaunay(centres).vertex_neighbor_vertices
    lines = [str(len(centres))]
    for area, others in enumerate(np.split(neighbours, starts[1:-1])):
        near = others[np.hypot(*(centres[others] - centres[area]).T) < 2.5]  # the hull joins distant ones
        lines.append(" ".join(map(str, [area + 1, len(near), *(near + 1)])))
    folder.mkdir(parents=True)
    (folder / "areas.graph").write_text("\n".join(lines) + "\n")
    smooth = gaussian_filter(rng.normal(size=(across, up)), 3).ravel()
    return centres, 0.25 * (smooth - smooth.mean()) / smooth.std() + rng.normal(0, 0.16, len(centres))


def nested(folder: Path) -> Path:
    """The shape of lme4's grouseticks: counts on 403 chicks in 118 broods at 63 places, each with a private effect."""
    rng = np.random.default_rng(23)

    def members(count: int, groups: int) -> np.ndarray:
        return np.sort(np.append(np.arange(groups), rng.integers(groups, size=count - groups)))

    brood = members(403, 118)
    place, year = members(118, 63)[brood], rng.integers(3, size=118)[brood]
    height = rng.normal(0, 36, 63).round()[place]
    effects = rng.normal(0, 0.55, 63)[place] + rng.normal(0, 0.75, 118)[brood] + rng.normal(0, 0.55, 403)
    ticks = rng.poisson(np.exp(np.array([0.4, 1.6, -0.6])[year] - 0.024 * height + effects))
    rows = pd.DataFrame({"ticks": ticks, "year": np.array(list("abc"))[year], "height": height, "place": place})
    levels = "(1 | site:place) + (1 | site:place:brood) + (1 | site:place:brood:chick)"
    study = f'formula = "ticks ~ year + height + {levels}"\nfamily = "poisson"\n'
    return write_study(folder, study, rows.assign(brood=brood, chick=rows.index, site=place % 3))


def logistic(folder: Path, rows: int, groups: int, sites: int, coefficients: int = 20) -> Path:
    """A binary outcome with a private intercept for each group."""
    rng = np.random.default_rng(11)
    names = [f"x{index}" for index in range(1, coefficients)]
    x, group = rng.normal(size=(rows, len(names))).round(3), rng.integers(groups, size=rows)
    eta = -1 + x @ rng.normal(0, 0.2, len(names)) + rng.normal(0, 0.8, groups)[group]
    frame = pd.DataFrame(x, columns=names).assign(y=rng.binomial(1, expit(eta)), g=group, site=group % sites)
    return write_study(folder, f'formula = "y ~ {" + ".join(names)} + (1 | site:g)"\nfamily = "binomial"\n', frame)


def stratified_cox(folder: Path, rows: int, sites: int = 10, coefficients: int = 20) -> Path:
    """Weibull times in whole days, so that many are tied, with a shape for each site. About half are censored."""
    rng = np.random.default_rng(13)
    names = [f"x{index + 1}" for index in range(coefficients)]
    x, site = rng.normal(size=(rows, coefficients)).round(3), rng.integers(sites, size=rows)
    death = 2000 * (rng.exponential(size=rows) / np.exp(x @ rng.normal(0, 0.2, coefficients))) ** (0.7 + site / sites)
    end = rng.uniform(0, 3650, rows)
    frame = pd.DataFrame(x, columns=names).assign(time=np.ceil(np.minimum(death, end)), died=1 * (death < end))
    study = f'formula = "Surv(time, died) ~ {" + ".join(names)} + strata(site)"\nfamily = "cox"\n'
    return write_study(folder, study, frame.assign(site=site))
