"""The paper's taxi figures: prices, one pair of zones through a day, the map and the demand."""

from collections.abc import Sequence
from typing import cast

import numpy as np
from matplotlib.ticker import MultipleLocator

from envs.taxi.model import TaxiModel
from envs.taxi.settings import TaxiSettings
from rl_platform.reports.charts import GREY, Chart, Drawing, colour
from rl_platform.reports.comparisons import Comparison, Contender
from rl_platform.reports.sections.parts import MOST_PROBLEMS_DRAWN, Section
from rl_platform.taxi.flow_maps import zone_maps

MOST_PRICE_PLOTS, MOST_PAIR_PLOTS = 2, 4
#: The lower ends of a letter-value plot's boxes, from the widest box to the narrowest.
LETTER_VALUES = (25, 12.5, 6.25, 3.125)
SIMULATED_DAYS = 1000
#: A shorter day gets ticks in hours and minutes.
SHORT_DAY_HOURS = 4
PRICES = {"price": "Quoted prices", "adjusted_price": "Adjusted prices"}
BLUE, RED, PURPLE, ORANGE = map(colour, (0, 1, 6, 4))


def prices_section(comparisons: Sequence[Comparison]) -> Section:
    drawings = []
    for comparison in _taxis(comparisons):
        moving = [c for c in _one_of_each(comparison, comparison.contenders) if not _constant(c)]
        for contender in moving[:MOST_PRICE_PLOTS]:
            for kind in PRICES:
                drawings += _price_boxes(comparison, contender, kind)
    note = (
        "Multipliers between different zones, over all steps and seeds. An adjusted price would "
        "attract the same requests from a base rate of 1, which makes busy and quiet hours "
        "comparable. The widest box holds the middle half of the prices, and each narrower one "
        "half of what is left. Where the sweep has a static price, dashes mark its median."
    )
    return Section("Prices", note, drawings)


def pair_section(comparisons: Sequence[Comparison]) -> Section:
    drawings = []
    for comparison in _taxis(comparisons):
        shown = _one_of_each(comparison, comparison.ranked(comparison.focus))
        if _model(comparison).n_zones > 1:
            drawings += [_pair(comparison, contender) for contender in shown[:MOST_PAIR_PLOTS]]
    note = (
        "The pair of zones with the most demand, on the first evaluated day of the first seed. "
        "A rider counts in the step of being served or giving up. Relocations are taxis that left "
        "its origin empty for any other zone."
    )
    return Section("One pair of zones", note, drawings)


def city_section(comparisons: Sequence[Comparison]) -> Section:
    drawings = []
    for comparison in _taxis(comparisons):
        drawings += [*zone_maps(comparison, _model(comparison).city), _demand(comparison)]
        if _model(comparison).city.durations_by_period is not None:
            drawings.append(_traffic(comparison))
    note = (
        "The best method's largest flows in a mean day, and the requests that a multiplier of 1 "
        "would attract. Trips within a zone are not drawn."
    )
    return Section("The city", note, drawings, large=True)


def _taxis(comparisons: Sequence[Comparison]) -> list[Comparison]:
    """Each city's comparison with the most results, because these figures take much room."""
    fullest: dict[str, Comparison] = {}
    for comparison in sorted(comparisons, key=lambda c: -len([*c.standings()])):
        if comparison.fleets and isinstance(comparison.scenario.settings, TaxiSettings):
            fullest.setdefault(comparison.scenario.name, comparison)
    return [*fullest.values()][:MOST_PROBLEMS_DRAWN]


def _model(comparison: Comparison) -> TaxiModel:
    return cast(TaxiModel, comparison.scenario.model)


def _constant(contender: Contender) -> bool:
    return contender.method in ("static", "lif") or _pricing(contender) == "static"


def _pricing(contender: Contender) -> str:
    return contender.records[0].settings["pricing"]


def _one_of_each(comparison: Comparison, among: Sequence[Contender]) -> list[Contender]:
    """Each method under uniform pricing, as the paper draws it, or else its best variant.

    Those that move their prices come first, trained ones ahead.
    """
    best: dict[str, Contender] = {}
    for contender in sorted(
        comparison.leading(), key=lambda c: (_constant(c), _pricing(c) != "uniform")
    ):
        if contender in among:
            best.setdefault(contender.method, contender)
    return sorted(best.values(), key=lambda c: (_constant(c), not c.trained))


def _prices(contender: Contender, fleet: int, kind: str) -> np.ndarray:
    """Every seed's percentiles, which together sample the mixture of their distributions."""
    traces = (evaluation.trace() for evaluation in contender.evaluations(fleet))
    return np.array([price for trace in traces for price in trace[f"{kind}_percentiles"]])


def _price_boxes(comparison: Comparison, contender: Contender, kind: str) -> list[Drawing]:
    samples = {fleet: _prices(contender, fleet, kind) for fleet in contender.fleets}
    if not all(len(sample) for sample in samples.values()):
        return []
    statics = [c for c in comparison.contenders if _constant(c) and c.method != "lif"]
    subject = f"{comparison.title}, {contender.name}"
    chart = Chart(f"{kind}s {subject}", PRICES[kind], f"{comparison.subject}, {contender.name}")
    axes = chart.axes
    for place, (fleet, sample) in enumerate(samples.items()):
        for depth, percent in enumerate(LETTER_VALUES):
            low, high = np.percentile(sample, [percent, 100 - percent])
            half = 0.3 / 1.6**depth
            axes.fill_between(
                [place - half, place + half], low, high, color=colour(contender.look), alpha=0.3
            )
        median = [np.median(sample)] * 2
        chart.explain("median", *axes.plot([place - 0.3, place + 0.3], median, color="black"))
        for static in [c for c in statics if fleet in c.fleets][:1]:
            level = [np.median(_prices(static, fleet, kind))] * 2
            (line,) = axes.plot([place - 0.42, place + 0.42], level, "--", color=GREY)
            chart.explain("static price", line)
    axes.set_xticks(range(len(samples)), [f"{fleet:,}" for fleet in samples])
    axes.set_xlim(-0.8, len(samples) - 0.2)
    return [chart.finish("fleet size", "multiplier")]


def _hours(model: TaxiModel) -> np.ndarray:
    """When each step starts, and when the last one ends."""
    steps = np.arange(model.settings.horizon + 1)
    return model.city.start_hour + steps * model.city.step_minutes / 60


def _by_the_clock(chart: Chart, model: TaxiModel, label: str) -> Drawing:
    if (hours := np.ptp(_hours(model))) < SHORT_DAY_HOURS:
        minutes = next(gap for gap in (1, 5, 15, 30, 60) if 60 * hours / gap <= 5)
        axis = chart.panels[-1].xaxis
        axis.set_major_locator(MultipleLocator(minutes / 60))
        axis.set_major_formatter(lambda hour, _: "{}:{:02}".format(*divmod(round(60 * hour), 60)))
    return chart.finish("hour of the day", label)


def _pair(comparison: Comparison, contender: Contender) -> Drawing:
    model, fleet = _model(comparison), comparison.focus
    pair, hours = contender.evaluations(fleet)[0].trace()["busiest_pair"], _hours(model)
    names = dict(zip(model.city.zones, model.city.names, strict=True))
    subject = f"{comparison.title}, {contender.name}"
    title = f"{names[pair['origin']]} to {names[pair['destination']]}"
    chart = Chart(f"pair {subject}", title, f"{subject}, fleet of {fleet:,}", (1.0, 1.3))
    prices, orders = chart.panels
    middles = (hours[:-1] + hours[1:]) / 2
    for label, key, shade in (("price", "price", BLUE), ("adjusted price", "adjusted_price", RED)):
        values = np.array(pair[key], dtype=float)
        chart.explain(label, *prices.plot(middles, values, color=shade, linewidth=1))
    prices.set_ylabel("multiplier")
    matched, abandoned, relocated = (
        np.array(pair[k]) for k in ("matched", "abandoned", "relocated")
    )
    chart.explain("matched", orders.stairs(matched, hours, fill=True, color=ORANGE))
    lost = orders.stairs(matched + abandoned, hours, baseline=matched, fill=True, color="#b5b5b5")
    chart.explain("abandoned", lost)
    moved = relocated > 0
    (dots,) = orders.plot(middles[moved], relocated[moved], ".", color=PURPLE, markersize=3)
    chart.explain("relocations", dots)
    orders.locator_params(axis="y", integer=True)
    return _by_the_clock(chart, model, "in a step")


def _demand(comparison: Comparison) -> Drawing:
    model, scenario = _model(comparison), comparison.scenario
    starts = _hours(model)[:-1]
    chart = Chart(f"demand {comparison.title}", "Demand", comparison.title)
    provenance = scenario.provenance if isinstance(scenario.provenance, dict) else {}
    # Only a scenario that was calibrated from single trips knows how its days differ.
    days = provenance.get("demand_percentiles") or {}
    for low, high, alpha in ((10, 90, 0.12), (25, 75, 0.25)):
        ends = [days.get(f"p{percent}", [])[: len(starts)] for percent in (low, high)]
        if all(len(end) == len(starts) for end in ends):
            scaled = np.array(ends) * model.settings.demand_scale
            band = chart.axes.fill_between(starts, *scaled, color=BLUE, alpha=alpha, linewidth=0)
            chart.explain(f"percentiles {low} to {high} of days", band)
    rates = model.base_rates.sum(axis=(1, 2))
    chart.explain("smoothed mean", *chart.axes.plot(starts, rates, color=BLUE))
    if spread := model.settings.level_std:
        rng = np.random.default_rng(0)
        levels = rng.lognormal(-(spread**2) / 2, spread, (SIMULATED_DAYS, 1))
        simulated = np.percentile(rng.poisson(levels * rates), [10, 90], axis=0)
        line, _ = chart.axes.plot(starts, simulated.T, "--", color=BLUE, linewidth=0.8)
        chart.explain("simulated percentiles 10 and 90", line)
    chart.axes.set_ylim(0, 1.05 * chart.axes.get_ylim()[1])
    return _by_the_clock(chart, model, f"requests in {model.city.step_minutes:g} minutes")


def _traffic(comparison: Comparison) -> Drawing:
    """The whole day's mix of trips at every hour, so that only the traffic moves the line."""
    model = _model(comparison)
    trips = model.base_rates.sum(axis=0) * (model.distances > 0)
    steps = np.einsum("tij,ij->t", model.travel, trips) / (trips.sum() or 1)
    subject = f"{comparison.title}, the mean trip between zones"
    chart = Chart(f"traffic {comparison.title}", "Travel time", subject)
    chart.axes.stairs(steps * model.city.step_minutes, _hours(model), baseline=None, color=BLUE)
    chart.axes.set_ylim(0, 1.05 * chart.axes.get_ylim()[1])
    return _by_the_clock(chart, model, "minutes")
