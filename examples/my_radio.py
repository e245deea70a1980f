import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from numpyro.contrib.control_flow import scan

from carrierzoo import models as zoo


def my_radio(received=None, linewidth=1e-4, noise_variance=0.02):
    tone = zoo.spur(frequency=0.05, level_dbc=dist.Normal(-25, 3))
    mixer = zoo.iq_imbalance(gain_db=dist.Normal(0, 1), skew=dist.Normal(0, 0.1))

    def step(phase, inputs):
        time, sample = inputs
        phase = zoo.wiener_phase(phase, linewidth)
        signal = mixer(zoo.data_symbol("qpsk") * jnp.exp(1j * (phase + tone(time))))
        numpyro.sample("received", zoo.ComplexNormal(signal, noise_variance), obs=sample)
        return phase, None

    scan(step, zoo.initial_phase(), (jnp.arange(zoo.burst_length(received, 100)), received))
