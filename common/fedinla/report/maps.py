"""Values on areas or on a mesh, as pictures whose size does not grow with the number of nodes."""

import base64
import io
from collections.abc import Callable, Sequence

import numpy as np
from PIL import Image, ImageColor, ImageDraw

from fedinla.arrays import Floats
from fedinla.geometry.content import Ring
from fedinla.geometry.mesh import Mesh
from fedinla.report.charts import Maps

Painter = Callable[[Floats], Floats]  # from the nodes' values to a picture, as `Maps` holds it

# Both stay in order for readers who confuse red and green.
DIVERGING = ("#1d4f91", "#7fb0d6", "#f1efe9", "#e79a6b", "#a32a22")
SEQUENTIAL = ("#f3f1e6", "#a9d3bd", "#4b9ea6", "#2c5c8f", "#2b2255")
_SHADES = 48
_OUTSIDE, _BORDER = _SHADES, _SHADES + 1
_PIXELS_FOR_BORDERS = 250  # in an average area


def area_painter(outlines: Sequence[Sequence[Ring]], pixels: int) -> Painter:
    rings = [(area, np.array(ring)) for area, own in enumerate(outlines) for ring in own]
    corners = np.concatenate([ring for _, ring in rings])
    low, high = corners.min(axis=0), corners.max(axis=0)
    in_degrees = np.abs(corners[:, 0]).max() <= 180 and np.abs(corners[:, 1]).max() <= 90
    stretch = np.array([max(np.cos(np.radians((low[1] + high[1]) / 2)), 0.2) if in_degrees else 1.0, 1.0])
    stretch *= (pixels - 1) / ((high - low) * stretch).max()
    width, height = ((high - low) * stretch).astype(int) + 1
    image = Image.new("I", (int(width), int(height)), -1)
    pen = ImageDraw.Draw(image)
    # The largest first, and a hole before the enclave that fills it.
    for area, ring, size in sorted(((a, r, _signed_area(r)) for a, r in rings), key=_drawing_order):
        pen.polygon(((ring - low) * stretch).ravel().tolist(), fill=area if size >= 0 else -1)
    areas = np.asarray(image)[::-1]
    inside, border = areas >= 0, np.zeros(areas.shape, dtype=bool)
    if inside.sum() > _PIXELS_FOR_BORDERS * len(outlines):
        border[1:] |= (areas[1:] != areas[:-1]) & inside[:-1]
        border[:, 1:] |= (areas[:, 1:] != areas[:, :-1]) & inside[:, :-1]
    return lambda values: np.where(inside, np.where(border, np.inf, values[areas]), np.nan)


def _signed_area(ring: Floats) -> float:
    x, y = (ring - ring[0]).T
    return float(x[:-1] @ y[1:] - x[1:] @ y[:-1]) / 2


def _drawing_order(entry: tuple[int, Floats, float]) -> float:
    return -abs(entry[2]) * (1 + 1e-6 if entry[2] < 0 else 1)


def mesh_painter(mesh: Mesh, pixels: int) -> Painter:
    low, span = mesh.vertices.min(axis=0), np.ptp(mesh.vertices, axis=0)
    width, height = np.maximum(pixels * span / span.max(), 1).astype(int)
    shares = np.stack(np.meshgrid((np.arange(width) + 0.5) / width, 1 - (np.arange(height) + 0.5) / height), axis=-1)
    corners, weights, inside = mesh.locate(low + shares.reshape(-1, 2) * span)
    return lambda values: np.where(inside, np.einsum("pc,pc->p", values[corners], weights), np.nan).reshape(height, -1)


def as_png(picture: Floats, maps: Maps) -> str:
    """A data address."""
    share = (np.nan_to_num(picture, posinf=0) - maps.scale.low) / (maps.scale.high - maps.scale.low)
    shades = np.clip(share * _SHADES, 0, _SHADES - 1).astype(np.uint8)
    shades[np.isnan(picture)], shades[np.isinf(picture)] = _OUTSIDE, _BORDER
    stops, at = np.array([ImageColor.getrgb(colour) for colour in maps.colours]), (np.arange(_SHADES) + 0.5) / _SHADES
    palette = np.column_stack([np.interp(at, np.linspace(0, 1, len(stops)), channel) for channel in stops.T])
    image, buffer = Image.fromarray(shades), io.BytesIO()
    image.putpalette(palette.round().astype(np.uint8).tobytes() + b"\xff" * 6)
    image.save(buffer, "PNG", transparency=_OUTSIDE)
    return f"data:image/png;base64,{base64.b64encode(buffer.getvalue()).decode()}"
