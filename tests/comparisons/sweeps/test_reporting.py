"""What a paper takes from a sweep: intervals, gaps, Es/N0, colours and tables."""

import csv
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pytest
import xarray as xr
from lab_systems import Turned
from numpyro.contrib.control_flow import scan
from scipy import stats

import carrierzoo as cz
from carrierzoo import models as zoo
from carrierzoo.comparisons.sweeps.points import settings_at
from carrierzoo.comparisons.sweeps.result import Sweep, tabulate
from carrierzoo.comparisons.sweeps.scoring import mean_interval
from carrierzoo.inference import announce
from carrierzoo.inference.errors import in_burst
from carrierzoo.inference.receivers import find_system
from carrierzoo.inference.results import colour_of

KEY = jax.random.key(0)


def test_a_few_long_bursts_of_independent_errors_have_the_binomial_interval():
    _, low, high = mean_interval(np.array([650, 660, 645, 665]), np.full(4, 8192))
    exact = stats.binomtest(2620, 4 * 8192).proportion_ci()
    np.testing.assert_allclose([low, high], exact, atol=0.15 * (exact.high - exact.low))


@pytest.mark.parametrize("spread", [0, 0.05, 0.3])
def test_the_interval_of_four_bursts_covers_whether_or_not_they_differ(spread):
    random, covered = np.random.default_rng(0), 0
    for _ in range(400):
        errors = random.binomial(8192, 0.08 * random.lognormal(-(spread**2) / 2, spread, 4))
        _, low, high = mean_interval(errors, np.full(4, 8192))
        covered += low < 0.08 < high
    assert covered >= stats.binom.ppf(0.001, 400, 0.95)


def made_up(random, bursts):
    """Curves that fall by a decade in 2 dB, 0.6 dB apart, on bursts that differ widely."""
    scores = []
    for place in (0, 2, 4):
        rate = random.exponential(size=bursts) * 10 ** (-1 - place / 2)
        genie = random.poisson(2000 * rate)
        both = genie + random.poisson(2000 * rate * (10**0.3 - 1)), genie
        scores.append({f"{i}/rate/ber": np.c_[x, 0 * x + 2000] for i, x in enumerate(both)})
    run = {"over": "snr_db", "values": [0, 2, 4], "model": "made up", "key": [0, 0]}
    return tabulate(run, ["best", "genie"], scores, [], xr.Dataset())


def test_the_gap_covers_the_true_one_and_gains_from_pairing():
    random = np.random.default_rng(0)
    sweeps = [made_up(random, 100) for _ in range(150)]
    value, low, high, _ = np.transpose([each.gap("best", 5e-3, to="genie") for each in sweeps])
    assert np.sum((low < 0.6) & (high > 0.6)) >= stats.binom.ppf(0.001, 150, 0.95)
    assert np.mean(high - low) == pytest.approx(2 * 1.96 * value.std(), rel=4 / 300**0.5)
    assert np.isnan(sweeps[0].gap("best", 1e-9, to="genie").value)


class Doubting(Turned):
    """Its `noisier` is the genie with as much noise again, and warns of a chunk's second burst."""

    def __init__(self):
        self.genies = {"perfect": Turned.genies["perfect"], "noisier": self.noisier}

    def noisier(self, bursts, truth):
        with in_burst(1):
            announce("<doubt>")
        turned = truth["symbols"] * np.exp(1j * truth["phase"])[:, None]
        louder = turned + 2**0.5 * (bursts.received - turned)
        return self.genies["perfect"](type(bursts)(bursts.keys, louder, bursts.shared), truth)


def test_a_stored_sweep_shows_its_gap_and_its_problem(tmp_path):
    options = {"methods": ["noisier", "perfect"], "max_bursts": 100, "target_errors": None}
    with pytest.warns(cz.FilterWarning):
        cz.sweep(Doubting(), KEY, values=range(5, 13), **options).save(tmp_path, plot=False)
    result = Sweep.load(tmp_path)
    value, low, high, _ = result.gap("noisier", 0.01, to="perfect")
    assert abs(value - 10 * np.log10(2)) < high - low < 0.6
    assert "Gap of perfect to noisier: -" in repr(result)
    assert "noisier at snr_db = 5 warned in 2 of 100 bursts, first: <doubt>" in repr(result)
    assert "\nmse_phase" in str(result) and "\nmse_phase" not in repr(result)
    page, first = result._repr_html_(), result.dataset.isel(receiver=0, snr_db=0)
    assert "&lt;doubt&gt;" in page and f"<td>{first['ber_low']:.3g} to " in page
    with (tmp_path / "sweep.csv").open(newline="") as file:
        row = next(csv.DictReader(file))
    assert (1 - float(row["unseen"])) ** 100 == pytest.approx(0.05) and "<doubt>" in row["problem"]
    panels = result.plot().axes
    assert [axes.get_ylabel() for axes in panels] == ["bit error rate", "symbol error rate"]
    colours = {line.get_label(): line.get_color() for line in panels[0].lines}
    assert colours["perfect"] == colour_of("perfect") != colours["noisier"]
    with pytest.raises(ValueError, match="no method 'best'"):
        result.gap("best", 0.01)


def test_a_released_sweep_shows_itself_and_says_why_it_has_no_gap():
    old = Sweep.load(Path(__file__).parents[2] / "fixtures" / "sweep-version-1")
    assert f"<td>{old.dataset['ber'].item():.3g}</td>" in old._repr_html_()
    with pytest.raises(ValueError, match="run again"):
        old.gap("perfect", 0.01)


@pytest.mark.parametrize(
    ("probabilities", "gain", "energy", "warns"),
    [
        (None, 1, 5, False),
        ((0.1, 0.4, 0.4, 0.1), 1, 2.6, False),
        pytest.param(None, 5**-0.5, 1, False, marks=pytest.mark.slow),
        (None, 2, 1, True),
    ],
)
def test_es_is_the_energy_that_is_sent_or_there_is_a_warning(probabilities, gain, energy, warns):
    def link(received=None, noise_variance=0.1):
        def step(_, sample):
            symbol = zoo.data_symbol([-3, -1, 1, 3], probabilities=probabilities)
            signal = gain * jnp.exp(0.3j) * symbol
            numpyro.sample("received", zoo.ComplexNormal(signal, noise_variance), obs=sample)
            return None, None

        scan(step, None, received, length=20)

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        settings = settings_at(find_system(link), {"snr_db": 10})
    assert settings["noise_variance"] == pytest.approx(energy / 10)
    assert any("7.0 dB off" in str(each.message) for each in caught) == warns
