"""The zone graph, with a policy's prices and flows."""

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.colors import Normalize
from matplotlib.lines import Line2D
from matplotlib.patches import FancyArrowPatch

from envs.taxi.city import City
from rl_platform.reports.charts import Chart, Drawing, colour
from rl_platform.reports.comparisons import Comparison

FLOWS = {"served": ("Trips with a passenger", 0), "empty": ("Empty relocations", 6)}
MOST_ARROWS = 24
MOST_LABELLED_ZONES = 25
WIDEST_ARROW = 3.5
#: Prices closer than this are not spread over the whole colour scale.
NARROWEST_SCALE = 0.2


def zone_maps(comparison: Comparison, city: City) -> list[Drawing]:
    """A map for each kind of trip that the best contender makes between zones."""
    fleet = comparison.focus
    best = comparison.ranked(fleet)[0]
    traces = [evaluation.trace() for evaluation in best.evaluations(fleet)]
    between = city.durations > 0
    prices, *flows = (
        np.mean([trace[key] for trace in traces], axis=0) * between
        for key in ("mean_prices", *FLOWS)
    )
    subtitle = f"{comparison.title}, {best.name}, fleet of {fleet:,}"
    drawings, height = [], 3.6 if len(city.zones) <= MOST_LABELLED_ZONES else 6.0
    for (key, (title, look)), trips in zip(FLOWS.items(), flows, strict=True):
        if trips.any():
            chart = Chart(f"map-{key} {comparison.title}", title, subtitle, [height])
            radius = _draw_zones(chart, city, prices.sum(axis=1) / between.sum(axis=1))
            _draw_flows(chart, _places(city), trips, colour(look), radius)
            drawings.append(chart.finish())
    return drawings


def _places(city: City) -> np.ndarray:
    """[M, 2]. Zones without coordinates stand in a circle."""
    if city.centroids_km is not None:
        return city.centroids_km
    angles = np.linspace(0, 2 * np.pi, len(city.zones), endpoint=False)
    return np.stack([np.sin(angles), np.cos(angles)], axis=1)


def _draw_zones(chart: Chart, city: City, prices: np.ndarray) -> float:
    """Returns the zones' radius in points."""
    axes, places = chart.axes, _places(city)
    labelled = len(places) <= MOST_LABELLED_ZONES
    radius = 8.5 if labelled else 3.5
    borders = places[np.argwhere(np.triu(city.adjacency))]
    axes.add_collection(LineCollection([*borders], colors="#d5d5d5", linewidths=0.8, zorder=1))
    spare = max(0, NARROWEST_SCALE - np.ptp(prices)) / 2
    scale = Normalize(prices.min() - spare, prices.max() + spare)
    dots = axes.scatter(places[:, 0], places[:, 1], (2 * radius) ** 2, prices, norm=scale)
    dots.set(cmap="YlOrRd", edgecolor="#555555", linewidth=0.5, zorder=3)
    if labelled:
        for zone, (east, north), price in zip(city.zones, places, prices, strict=True):
            ink = "white" if scale(price) > 0.6 else "black"
            axes.text(east, north, str(zone), size=7, ha="center", va="center", color=ink)
    bar = chart.figure.colorbar(
        dots, cax=axes.inset_axes((0.15, 0, 0.6, 0.02)), orientation="horizontal"
    )
    bar.set_label("mean multiplier from the zone")
    bar.ax.locator_params(nbins=5)
    axes.set_aspect("equal", adjustable="datalim")
    axes.margins(0.08)
    axes.set_axis_off()
    return radius


def _draw_flows(
    chart: Chart, places: np.ndarray, trips: np.ndarray, shade: str, radius: float
) -> None:
    largest = np.argsort(-trips, axis=None)[: min(MOST_ARROWS, np.count_nonzero(trips))]
    for origin, destination in zip(*np.unravel_index(largest, trips.shape), strict=True):
        arrow = FancyArrowPatch(
            places[origin],
            places[destination],
            arrowstyle="-|>",
            connectionstyle="arc3,rad=0.15",
            mutation_scale=8,
            shrinkA=radius,
            shrinkB=radius,
            linewidth=max(0.3, WIDEST_ARROW * trips[origin, destination] / trips.max()),
            color=shade,
            alpha=0.65,
            zorder=2,
        )
        chart.axes.add_artist(arrow)
    amount = f"{trips.max():,.0f}" if trips.max() >= 10 else f"{trips.max():.2g}"
    widest = Line2D([], [], color=shade, alpha=0.65, linewidth=WIDEST_ARROW)
    chart.explain(f"{amount} trips a day", widest)
