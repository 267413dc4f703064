"""Longitude and latitude to km, by the stereographic projection of the WGS 84 ellipsoid about a centre (λ₀, φ₀).

With the conformal latitude χ, and the radius r = a cos φ₀ / (cos χ₀ √(1 − e² sin² φ₀)) that makes the centre's scale 1,

    x = k cos χ sin(λ − λ₀),   y = k (cos χ₀ sin χ − sin χ₀ cos χ cos(λ − λ₀)),
    k = 2r / (1 + sin χ₀ sin χ + cos χ₀ cos χ cos(λ − λ₀)).

It keeps angles, so an isotropic field stays isotropic. At a distance d from the centre, lengths are too long by about
(d / 2r)². It is written out here so that a site needs no library, and a stored result keeps its meaning.

Snyder, J. P. (1987). Map Projections: A Working Manual. U.S. Geological Survey Professional Paper 1395, chapter 21.
"""

import numpy as np

from fedinla.arrays import Bools, Floats
from fedinla.errors import InputError

MOST_STRETCH = 1.2  # of a map's distances. Unprojected degrees reach it at a latitude of 34°.
_EQUATORIAL_KM = 6378.137
_FLATTENING = 1 / 298.257223563
_ECCENTRICITY = np.sqrt(_FLATTENING * (2 - _FLATTENING))


def are_degrees(points: Floats) -> Bools:
    """Of (m, 2) longitudes and latitudes. A longitude may count from −180 to 180, or from 0 to 360."""
    return (np.abs(points[:, 0]) <= 360) & (np.abs(points[:, 1]) <= 90)


def in_km(points: Floats) -> tuple[Floats, tuple[float, float]]:
    """A region's points about their own centre, and that centre. They are rounded to mm, so that machines agree."""
    if not are_degrees(points).all():
        raise InputError(
            "With degrees = true the coordinates must be longitude and latitude, in that order, and these are not. "
            "A projected map must name its system, as a shapefile does in its .prj file."
        )
    centre = _centre_of(points)
    projected = project(points, centre).round(6)
    if greatest_scale(projected) > 2:
        raise InputError("The region does not lie within one half of the globe, so no plane can hold it. Divide it.")
    return projected, centre


def _centre_of(points: Floats) -> tuple[float, float]:
    """The middle of their bounding box in space, which no meridian cuts."""
    east, north = np.radians(points).T
    space = np.column_stack([np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)])
    x, y, z = space.min(axis=0) + space.max(axis=0)
    longitude, latitude = np.degrees([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))]).round(2) + 0.0
    return float(longitude), float(latitude)


def project(points: Floats, centre: tuple[float, float]) -> Floats:
    """(m, 2) km east and north of the centre."""
    sin, cos, _ = _conformal(points[:, 1])
    sin0, cos0, radius = _conformal(np.array([centre[1]]))
    turn = np.radians(points[:, 0] - centre[0])
    # The antipode goes far away, and not to infinity.
    k = 2 * radius / np.maximum(1 + sin0 * sin + cos0 * cos * np.cos(turn), 1e-16)
    return np.column_stack([k * cos * np.sin(turn), k * (cos0 * sin - sin0 * cos * np.cos(turn))])


def greatest_scale(projected: Floats) -> float:
    """Projected length over true length, at the farthest of these points. It is 2 at a quarter of the way round."""
    return float(1 + (projected**2).sum(axis=1).max() / (2 * _EQUATORIAL_KM) ** 2)


def _conformal(latitude: Floats) -> tuple[Floats, Floats, Floats]:
    """sin χ, cos χ and r, in a form that holds at the poles."""
    sin, cos = np.sin(np.radians(latitude)), np.cos(np.radians(latitude))
    shift = _ECCENTRICITY * np.arctanh(_ECCENTRICITY * sin)
    ratio = np.cosh(shift) - sin * np.sinh(shift)
    radius = _EQUATORIAL_KM * ratio / np.sqrt(1 - (_ECCENTRICITY * sin) ** 2)
    return (sin * np.cosh(shift) - np.sinh(shift)) / ratio, cos / ratio, radius
