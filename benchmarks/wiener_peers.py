"""The Wiener-phase burst, and bootstrap filters for it in other libraries.

Each gives the evidence and the filtered circular mean, with systematic resampling at half the ESS.
"""

import sys

import numpy as np
from harness import serve

STEP_SD, NOISE_VARIANCE = 0.05, 0.1


def burst(steps=1000):
    random = np.random.default_rng(0)
    noise = random.normal(0, np.sqrt(NOISE_VARIANCE / 2), (steps, 2)) @ [1, 1j]
    return np.exp(1j * np.cumsum(random.normal(0, STEP_SD, steps))) + noise


def with_particles(count):
    import particles
    from particles import collectors

    received = burst()

    class Bootstrap(particles.FeynmanKac):
        def M0(self, N):
            return np.random.normal(0, STEP_SD, N)

        def M(self, t, xp):
            return xp + np.random.normal(0, STEP_SD, len(xp))

        def logG(self, t, xp, x):
            self.carrier = np.exp(1j * x)
            error = received[t] - self.carrier
            return -(error.real**2 + error.imag**2) / NOISE_VARIANCE - np.log(
                np.pi * NOISE_VARIANCE
            )

    def run(seed):
        np.random.seed(seed)
        model = Bootstrap(len(received))
        mean = collectors.Moments(mom_func=lambda weights, _: weights @ model.carrier)
        smc = particles.SMC(fk=model, N=count, resampling="systematic", collect=[mean])
        smc.run()
        return smc.logLt

    return run


def with_cuthbert(count):
    import jax
    import jax.numpy as jnp

    jax.config.update("jax_enable_x64", True)
    import cuthbert
    from cuthbert.smc import particle_filter
    from cuthbertlib.resampling import adaptive, systematic

    def log_potential(_, phase, sample):
        error = jax.lax.complex(*sample) - jnp.exp(1j * phase)
        return -(error.real**2 + error.imag**2) / NOISE_VARIANCE - np.log(np.pi * NOISE_VARIANCE)

    bootstrap = particle_filter.build_filter(
        lambda key: jnp.zeros(()),
        lambda key, phase, _: phase + STEP_SD * jax.random.normal(key),
        log_potential,
        count,
        adaptive.ess_decorator(systematic.resampling, 0.5),
    )

    @jax.jit
    def filtered(seed, received):
        first, rest = jax.random.split(jax.random.key(seed))
        states = cuthbert.filter(bootstrap, received, bootstrap.init_prepare(key=first), key=rest)
        means = jnp.sum(jax.nn.softmax(states.log_weights) * jnp.exp(1j * states.particles), axis=1)
        return states.log_normalizing_constant[-1], means

    received = burst().view(float).reshape(-1, 2)  # it takes no complex inputs
    return lambda seed: jax.block_until_ready(filtered(seed, received))[0]


if __name__ == "__main__":
    serve({"particles": with_particles, "cuthbert": with_cuthbert}[sys.argv[1]](int(sys.argv[2])))
