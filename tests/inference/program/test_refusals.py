"""What the engine cannot do is an error that names the site and the way out."""

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import programs
import pytest
from numpyro.contrib.control_flow import scan

from carrierzoo.inference import SMC, ProgramError

DATA = np.zeros(3)


def walk(name="state"):
    return lambda state, _: (numpyro.sample(name, dist.Normal(state)),) * 2


def no_scan():
    numpyro.sample("level", dist.Normal())


def two_scans():
    scan(walk(), 0.0, DATA)
    scan(walk("second"), 0.0, DATA)


def latent_after():
    numpyro.sample("late", dist.Normal(scan(walk(), 0.0, DATA)[0]))


def observed_after():
    numpyro.sample("all", dist.Normal(scan(walk(), 0.0, DATA)[1].mean()), obs=DATA)


def nested():
    scan(lambda state, _: scan(walk(), state, DATA), 0.0, DATA)


def backwards():
    scan(walk(), 0.0, DATA, reverse=True)


def scaled():
    with numpyro.handlers.scale(scale=2.0):
        scan(walk(), 0.0, DATA)


def complex_normal():
    scan(
        lambda _, sample: (None, numpyro.sample("z", dist.Normal(1j), obs=sample)), None, DATA + 0j
    )


def improper():
    numpyro.sample("flat", dist.ImproperUniform(dist.constraints.real, (), ()))
    scan(walk(), 0.0, DATA)


def masked_in_a_plate():
    with numpyro.plate("pair", 2):
        numpyro.sample("imputed", dist.Normal().mask(False))
    scan(walk(), 0.0, DATA)


def test_a_traced_argument_is_never_replaced_by_a_constant():
    smc = SMC(lambda variance: programs.autoregression(DATA, noise_sd=np.sqrt(variance)))
    with pytest.raises(ProgramError, match="concrete value"):
        jax.jit(lambda variance: smc.init(jax.random.key(0), variance))(0.01)


def test_a_stream_refuses_noise_that_is_drawn_before_the_scan():
    def model(received):
        noise = numpyro.sample("noise", dist.Normal(0 * received).to_event(1))
        scan(
            lambda _, now: (None, numpyro.sample("received", dist.Normal(now[0]), obs=now[1])),
            None,
            (noise, received),
        )

    with pytest.raises(ProgramError, match="'noise' is drawn for every step"):
        SMC(model).stream(jax.random.key(0)).feed(DATA)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (no_scan, "no scan.*level.*control_flow.scan"),
        (two_scans, "two scans.*'second'.*merge"),
        (latent_after, "'late' comes after the scan; move"),
        (observed_after, "'all' is observed after the scan, and mixes"),
        (nested, "scan inside its scan; flatten"),
        (backwards, "reverse=True; flip"),
        (scaled, "scale handler; move"),
        (complex_normal, "'z'.*ComplexNormal"),
        (improper, "'flat'.*proper prior"),
        (masked_in_a_plate, "'imputed'.*proper prior"),
    ],
)
def test_programs(model, message):
    with pytest.raises(ProgramError, match=message):
        SMC(model).run(jax.random.key(0))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"num_particles": 0}, "num_particles"),
        ({"num_particles": 10**12}, "GiB"),
        ({"resampling": "best"}, "systematic"),
        ({"ess_threshold": 50}, "from 0 to 1"),
        ({"proposal": {"state": "optimal"}}, "linearized"),
        ({"proposal": {"stat": "linearized"}}, "did you mean 'state'"),
        ({"proposal": {"state": lambda _: dist.Normal(DATA)}}, "shape"),
        ({"proposal": {"step_sd": lambda _: dist.Normal()}}, "'step_sd' is static"),
        ({"marginalize": {"step_sd": "kalman"}}, "not Gaussian"),
        ({"marginalize": {"step_sd": "conjugate", "state": "sampled"}}, "linear in it"),
    ],
)
def test_options(options, message):
    with pytest.raises(ValueError, match=message):
        SMC(programs.unknown_step_sd, **options).run(jax.random.key(0), DATA)
