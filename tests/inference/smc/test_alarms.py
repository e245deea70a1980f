"""A run's estimate of its own Monte Carlo error, and the warnings that rest on it."""

import warnings
from collections import Counter

import numpy as np
import programs
import pytest
from programs import keys

from carrierzoo.inference import SMC, FilterWarning

LENGTH = 60


def autoregression(seed):
    received = programs.autoregression_data(LENGTH, seed, noise_sd=0.3)
    covariance = programs.autoregression_covariance(LENGTH)
    return (received, 0.8, 0.5, 0.3), programs.gaussian_posterior(covariance, received, 0.09)[0], {}


def wiener(seed):
    received = programs.wiener_data(LENGTH, 0.05, seed)
    return (received, 0.05), programs.wiener_exact(received, 0.05)[0], {}


def static(name, *bounds):
    def burst(seed):
        received = programs.autoregression_data(LENGTH, seed)
        evidence, mean, sd, *_ = programs.static_grid(received, name, *bounds)
        return (received,), evidence, {name: (mean, sd)}

    return burst


CASES = {
    "autoregression": (programs.autoregression, autoregression, {}, 2000),
    "phase": (programs.wiener_phase, wiener, {}, 2000),
    "unmoved": (programs.unknown_coefficient, static("coefficient", -1, 1), {"num_moves": 0}, 8000),
    "moved": (programs.unknown_step_sd, static("step_sd", 0.1, 1.5), {}, 1000),
}
STARVED = 10


def is_wrong(posterior, evidence, statics):
    """By 1.5 nats, by half a standard deviation in a mean, or by a factor of 1.5 in a spread."""
    faults = [abs(posterior.log_evidence - evidence) > 1.5]
    for name, (mean, sd) in statics.items():
        found = posterior.filtered[name]
        faults += [abs(found.mean[-1] - mean) > sd / 2, not 2 / 3 < found.sd[-1] / sd < 1.5]
    return any(faults)


@pytest.mark.slow
def test_the_error_of_the_evidence_is_its_spread_over_runs():
    received = programs.wiener_data(60)
    smc = SMC(programs.wiener_phase, 1000)
    runs = [smc.run(key, received, 0.2) for key in keys(200)]
    spread = np.std([run.log_evidence for run in runs], ddof=1)
    estimated = np.sqrt(np.mean([run.log_evidence_error**2 for run in runs]))
    # The sd of a sample sd is 1/√(2n) of it.
    assert estimated == pytest.approx(spread, rel=4 / np.sqrt(400))
    assert {run.problem for run in runs} == {None}


@pytest.mark.slow
def test_the_error_of_a_static_mean_is_its_spread_over_runs():
    received = programs.autoregression_data(10)
    smc = SMC(programs.unknown_coefficient, 1000, marginalize=False, num_moves=0)
    runs = [smc.run(key, received) for key in keys(200)]
    spread = np.std([run.filtered["coefficient"].mean[-1] for run in runs], ddof=1)
    estimated = np.sqrt(np.mean([run.monte_carlo_error["coefficient"] ** 2 for run in runs]))
    assert estimated == pytest.approx(spread, rel=4 / np.sqrt(400))


def test_lost_particles_are_not_blamed_on_the_model():
    with pytest.warns(FilterWarning) as caught:
        posterior = SMC(programs.wiener_phase, 1000).run(
            keys(1)[0], programs.wiener_data(60, 1e-6), 1e-6
        )
    assert [str(each.message) for each in caught] == [posterior.problem]
    assert "collapsed at step" in posterior.problem and "does not fit" not in posterior.problem


@pytest.mark.slow
def test_false_and_missed_alarms():
    """Each model has 25 bursts. Each burst is run with enough particles, and with 10."""
    counts = Counter()
    for model, burst, options, enough in CASES.values():
        bursts = [burst(seed) for seed in range(25)]
        for particles in (enough, STARVED):
            smc = SMC(model, particles, marginalize=False, **options)
            for key, (arguments, *exact) in zip(keys(25, particles), bursts, strict=True):
                with warnings.catch_warnings(record=True) as caught:
                    warnings.simplefilter("always", FilterWarning)
                    posterior = smc.run(key, *arguments)
                messages = [str(each.message) for each in caught if each.category is FilterWarning]
                assert posterior.problem == next(iter(messages), None)
                assert not any("does not fit" in message for message in messages)
                counts[is_wrong(posterior, *exact), bool(messages)] += 1
    print({f"wrong={wrong}, warned={warned}": n for (wrong, warned), n in counts.items()})
    wrong, right = (counts[each, True] + counts[each, False] for each in (True, False))
    assert wrong >= 50 and right >= 50
    assert counts[True, False] <= 0.05 * wrong
    assert counts[False, True] <= 0.10 * right
