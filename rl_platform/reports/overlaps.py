"""Lines that would hide each other are drawn side by side."""

from collections.abc import Mapping, Sequence
from itertools import combinations

import numpy as np
from matplotlib.artist import Artist
from matplotlib.lines import Line2D
from matplotlib.transforms import ScaledTranslation
from scipy.sparse.csgraph import connected_components

#: In points: a little more than a line's width.
SPACING = 1.8
#: Lines that only cross are left alone. These are close over this share of their common length.
SHARED = 0.25


def shift(artist: Artist, right: float = 0, up: float = 0) -> None:
    """Move what is drawn by so many points, whatever the axes' scales."""
    assert artist.figure is not None
    offset = ScaledTranslation(right / 72, up / 72, artist.figure.dpi_scale_trans)
    artist.set_transform(artist.get_transform() + offset)


def set_apart(lines: Mapping[Line2D, Sequence[Artist]]) -> bool:
    """Shift lines that coincide, and their artists, once all is drawn. True if any moved."""
    paths = [_in_points(line) for line in lines]
    close = np.zeros((len(paths), len(paths)), dtype=bool)
    for first, second in combinations(range(len(paths)), 2):
        close[first, second] = _run_together(paths[first], paths[second])
    if not close.any():
        return False
    _, groups = connected_components(close, directed=False)
    movers = [(line, *companions) for line, companions in lines.items()]
    for group in set(groups):
        # The higher line stays the higher.
        members = sorted(np.flatnonzero(groups == group), key=lambda i: np.median(paths[i][:, 1]))
        for place, member in enumerate(members):
            for artist in movers[member]:
                shift(artist, up=(place - (len(members) - 1) / 2) * SPACING)
    return True


def _in_points(line: Line2D) -> np.ndarray:
    assert line.axes is not None and line.figure is not None
    line.axes.get_xlim()  # This settles the scales.
    return line.get_transform().transform(line.get_xydata()) * 72 / line.figure.dpi


def _run_together(first: np.ndarray, second: np.ndarray) -> bool:
    start, end = max(first[0, 0], second[0, 0]), min(first[-1, 0], second[-1, 0])
    along = np.linspace(start, end, 40)
    gaps = np.abs(np.interp(along, *first.T) - np.interp(along, *second.T))
    return bool(start < end and (gaps < 0.8 * SPACING).mean() > SHARED)
