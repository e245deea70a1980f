"""What results draw, and the line that shows progress."""

import io
import time

import jax
import jax.numpy as jnp
import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.contrib.control_flow import scan
from scipy import stats

import carrierzoo as cz
from carrierzoo.inference import progress
from carrierzoo.inference.numerics.genealogy import surviving_ancestors
from carrierzoo.inference.receivers import Received, System
from carrierzoo.inference.results import LEVELS, solve

pytestmark = pytest.mark.more

matplotlib.use("agg")
KEY, SQUARES = jax.random.key(0), np.array([4.0, 2.5, 5.0])


@pytest.fixture(autouse=True)
def no_figure_left():
    yield
    plt.close("all")


def squared(received):
    def step(_, sample):
        x = numpyro.sample("x", dist.Normal(0.1, 2))
        numpyro.sample("received", dist.Normal(x * x, 0.8), obs=sample)
        return None, None

    scan(step, None, received)


def switched(received):
    def step(_, sample):
        x = numpyro.sample("x", dist.Normal(0.1, 2))
        sign = 2 * numpyro.sample("sign", dist.Bernoulli(0.5)) - 1
        numpyro.sample("received", dist.Normal(sign * x, 0.8), obs=sample)
        return None, None

    scan(step, None, received)


# The first has 4,000 particles, of which a tenth count: four errors of a probability are 0.1.
@pytest.mark.parametrize(
    ("engine", "tolerance"),
    [
        (lambda: cz.SMC(squared, 4000), 0.1),
        (lambda: cz.SMC(switched, 4000), 0.1),
        (lambda: cz.Grid(squared), 0.03),
        (lambda: cz.MixtureKalman(switched), 0.03),
    ],
    ids=["particles", "kalman", "grid", "mixture"],
)
def test_filtered_quantiles_show_two_humps(engine, tolerance):
    engine, x = engine(), np.linspace(-9, 9, 9001)[:, None]
    means = [x * x] if engine.model is squared else [x, -x]
    density = stats.norm.pdf(x, 0.1, 2) * sum(stats.norm.pdf(SQUARES, each, 0.8) for each in means)
    found = solve(engine, KEY, SQUARES)._filtered_quantiles(["x"])["x"]
    for step, exact in enumerate((np.cumsum(density, axis=0) / density.sum(axis=0)).T):
        levels = np.interp(found[step, :, 0], x[:, 0], exact)
        np.testing.assert_allclose(levels, LEVELS, atol=tolerance)


def test_ancestors_are_counted_back_from_the_end():
    parents = [[0, 1, 1, 3], [0, 1, 2, 3], [1, 2, 2, 3]]
    assert surviving_ancestors(parents).tolist() == [2, 3, 3]


@pytest.mark.slow
def test_plots_go_on_the_users_axes_and_lay_phases_on_one_branch():
    def turning(received):
        def step(phase, sample):
            phase = cz.models.wiener_phase(phase, step_variance=0.01)
            numpyro.sample(
                "received", cz.models.ComplexNormal(jnp.exp(1j * phase), 0.01), obs=sample
            )
            return phase, None

        scan(step, cz.models.initial_phase(), received)

    phases = np.pi + 0.05 * np.arange(-4, 5)
    particles = cz.SMC(turning, 3000).run(KEY, np.exp(1j * phases))
    exact, axes = cz.Grid(turning).run(np.exp(1j * phases)), plt.subplots(2)[1]
    truth = {"phase": phases + 4 * np.pi}
    assert list(particles.plot("phase", "initial_phase", truth=truth, ax=axes)) == list(axes)
    cz.plot({"grid": exact}, "phase", ax=axes[0])
    lines = {line.get_label(): line.get_ydata() for line in axes[0].lines}
    for label in ("smc, smoothed", "grid"):
        np.testing.assert_allclose(lines[label], lines["truth"], atol=0.1)
    assert np.all(np.diff(particles.plot_particles().lines[1].get_ydata()) >= 0)
    with pytest.raises(ValueError, match="no site 'cfo' to plot; choose from initial_phase, phase"):
        exact.plot("cfo")
    with pytest.raises(ValueError, match="2 panels, and ax has 1"):
        exact.plot("phase", "initial_phase", ax=axes[0], filtered=False)


@pytest.mark.parametrize("boldness", [1, 3])
def test_the_reliability_plot_catches_bold_llrs_and_an_estimate_keeps_its_warning(boldness):
    def receive(bursts):
        cz.inference.announce("A doubt.")
        llr = boldness * 4 * bursts.received.real[..., None]
        return Received({"llr": llr, "equalized": bursts.received / 2})

    class Slicer(System):
        name, model, methods = "slicer", staticmethod(cz.models.blind_cfo), {"best": receive}

    random = np.random.default_rng(0)
    sent = random.choice([1, -1], 20_000) + 0j
    samples = sent + random.normal(0, 0.5**0.5, (20_000, 2)) @ [1, 1j]
    with pytest.warns(cz.FilterWarning):
        found = cz.estimate(Slicer(), KEY, samples)
    claimed, seen = found.plot_reliability({"symbols": sent}).lines[1].get_data()
    assert (np.abs(np.log(seen / claimed)[:3]).max() < 0.25) == (boldness == 1)
    assert found.plot_constellation()[1].get_xlim()[1] == pytest.approx(
        0.55 * np.abs(samples).max()
    )
    assert "Problem: A doubt." in repr(found) and found.to_arviz().attrs["problem"] == "A doubt."
    with pytest.raises(ValueError, match="keeps no posterior"):
        found.summary()


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.mark.parametrize("kind", [Terminal, io.StringIO])
def test_progress_shows_in_a_terminal_alone_and_tells_of_compiling(kind, monkeypatch):
    monkeypatch.setattr("sys.stderr", stream := kind())
    monkeypatch.setattr(progress, "_QUICK", 0)
    ticks, refresh = [], progress._Line.refresh
    monkeypatch.setattr(progress._Line, "refresh", lambda line: ticks.append(refresh(line)))

    def waiting(x):
        deadline, before = time.monotonic() + 30, len(ticks)
        while len(ticks) < before + 2 and time.monotonic() < deadline:
            time.sleep(0.01)
        return x

    with progress.Progress("outer"), progress.Progress("inner", 4) as stage:
        stage.update()
        jax.jit(waiting)(1.0)
    lines = stream.getvalue().split("\r")
    if kind is Terminal:
        assert any(x.startswith("outer > inner 25%") and "compiling" in x for x in lines)
        assert lines[-2].isspace()
    else:
        assert lines == [""]
