"""The estimates of how days differ, against the simulator's own draws with known settings."""

from datetime import date, timedelta

import numpy as np
import pytest
from scipy import integrate, stats

from envs.taxi.calibration.demand.held_out import held_out_fit, log_likelihood
from envs.taxi.calibration.demand.variation import Variation, bin_edges, estimate_variation
from envs.taxi.levels import Levels
from envs.taxi.settings import TaxiSettings
from tests.support.trip_files import MIDTOWN, save, trips_of

STEP_MINUTES = 3
VARYING = {"day_variation": 0.15, "drift": 0.1, "drift_minutes": 60}


def drawn_levels(days, steps, rng, **settings):
    levels = Levels(TaxiSettings(**settings), STEP_MINUTES)
    hidden = [levels.first(days, rng)]
    while len(hidden) < steps:
        hidden.append(levels.following(hidden[-1], rng))
    return np.transpose([levels.level(state) for state in hidden])


def drawn_days(days, rate, seed=0, steps=200, **settings):
    """Totals [days, steps], with a rush hour and a lull."""
    rng, rates = np.random.default_rng(seed), rate * (1 + np.sin(np.arange(steps) / 30) / 2)
    return rng.poisson(rates * drawn_levels(days, steps, rng, **settings))


def fit_of(daily):
    dates = [date(2025, 1, 1) + timedelta(day) for day in range(len(daily))]
    return held_out_fit(daily, dates, STEP_MINUTES, smoothing=2, shortest=0)


def test_the_covariance_is_that_of_the_simulators_levels():
    settings = {"day_variation": 0.2, "drift": 0.3, "drift_minutes": 12}
    levels = drawn_levels(100_000, 12, np.random.default_rng(0), **settings)
    edges = np.array([0, 1, 5, 12])
    means = np.add.reduceat(levels, edges[:-1], axis=1) / np.diff(edges)
    np.testing.assert_allclose(Variation(0.2, 0.3, 4).covariance(edges), np.cov(means.T), rtol=0.03)


@pytest.mark.parametrize(
    ("rate", "day", "drift", "minutes"),
    [(40, 0.15, 0.1, 60), (5, 0.15, 0.1, 60), (40, 0.4, 0.3, 30), (40, 0, 0.2, 90)],
)
def test_known_settings_are_recovered(rate, day, drift, minutes):
    settings = {"day_variation": day, "drift": drift, "drift_minutes": minutes}
    found = estimate_variation(drawn_days(600, rate, **settings))
    assert found.day == pytest.approx(day, rel=0.1, abs=0 if day else 0.04)
    assert found.drift == pytest.approx(drift, rel=0.1)
    assert found.drift_steps * STEP_MINUTES == pytest.approx(minutes, rel=0.2)
    assert found.noise == 1


@pytest.mark.parametrize("seed", range(4))
def test_chance_is_not_taken_for_variation(seed):
    assert estimate_variation(drawn_days(20, 5, seed)) == Variation()
    found = estimate_variation(drawn_days(20, 40, seed, day_variation=0.1))
    assert (found.day > 0.05, found.drift) == (True, 0)


def test_a_file_of_every_tenth_trip_hides_no_variation():
    so_far = drawn_days(300, 100, **VARYING).cumsum(axis=1)
    found = estimate_variation(np.diff(so_far // 10, axis=1, prepend=0))
    assert (found.day, found.drift, found.noise) == pytest.approx((0.15, 0.1, 0.1), rel=0.25)


def test_bins_are_even_and_keep_rounded_times_together():
    assert bin_edges(30, 7.5, 0).tolist() == [0, 7, 15, 22, 30]
    assert bin_edges(30, 2, 7.5).tolist() == [0, 8, 15, 22, 30]
    assert bin_edges(3, 8, 20).tolist() == [0, 3]


def test_the_likelihood_is_the_integral_over_the_level():
    counts, means, spread = np.array([[31, 18, 52]]), np.array([20.0, 15, 40]), 0.3

    def density(z):
        rates = means * np.exp(spread * z - spread**2 / 2)
        return stats.norm.pdf(z) * stats.poisson.pmf(counts, rates).prod()

    exact = np.log(integrate.quad(density, -6, 6, epsabs=0)[0])
    covariance = Variation(spread).covariance(np.arange(4))
    assert log_likelihood(counts, means, covariance) == pytest.approx(exact, abs=0.01)
    poisson = stats.poisson.logpmf(counts, means).sum()
    assert log_likelihood(counts, means, 0 * covariance) == pytest.approx(poisson)


def test_held_out_days_of_the_model_fit_it_and_not_poisson():
    fit = fit_of(drawn_days(200, 30, steps=40, **VARYING))
    for totals in (fit["day_totals"], fit["period_totals"]):
        deviation, coverage = totals["deviation"], totals["coverage"]
        assert deviation["model"] == pytest.approx(deviation["recorded"], rel=0.05)
        assert coverage["model"] == pytest.approx(0.9, abs=0.04)
        assert coverage["poisson"] < 0.6
    assert fit["log_likelihood"]["model"] > fit["log_likelihood"]["poisson"] + 10


def test_held_out_days_take_no_part_in_their_own_prediction():
    daily = drawn_days(40, 30, steps=40)
    daily[30:] //= 2
    assert fit_of(daily)["very_quiet_days"] == [
        (date(2025, 1, 31) + timedelta(day)).isoformat() for day in range(10)
    ]


def test_the_command_gives_the_simulator_what_it_finds(calibrate, cli, tmp_path):
    daily, rng = drawn_days(120, 20, steps=60, **VARYING), np.random.default_rng(1)
    counts = rng.multinomial(daily, np.full(16, 1 / 16)).reshape(120, 60, 4, 4)
    command = [save(trips_of(counts), tmp_path / "t.parquet"), "--weekday=all", "--hours=8-11"]
    found, settings = calibrate(*command).json["variation"], calibrate.scenario.settings
    assert {name: getattr(settings, name) for name in VARYING} == pytest.approx(VARYING, rel=0.4)
    assert found == {name: getattr(settings, name) for name in VARYING} | {"noise": 1}
    assert calibrate(*command, "--same-days").json["variation"] == found
    assert calibrate.scenario.model.levels is None
    calibrate(*command, "--set", "drift=0")
    assert calibrate.scenario.settings.drift == 0
    assert calibrate(*command, "--dates", ":2025-07-04").json["variation"] is None
    zones = ",".join(map(str, MIDTOWN))
    shown = cli("calibrate", *command, "--zones", zones, "--out", tmp_path / "shown.json").out
    assert f"day_variation {found['day_variation']}" in shown
    assert "within the 90% interval" in shown
