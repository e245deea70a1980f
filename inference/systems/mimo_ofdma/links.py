"""What the receivers of `mimo-ofdma` read from its declaration.

A link is one user at one receive antenna. Links move independently and their signals add, so the
declaration is run for a single link, and batched. A link's state is a real vector: its offset,
then its taps by real and imaginary part. Everything here is for one receive antenna.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag

from ....models import ComplexNormal
from ....models.systems import mimo_ofdma
from ...numerics import Affine, Belief, linearise, pack, unpack
from ...program import Chooser, Execution, Program, Values, gaussian_of, peel

_SITES = ("initial_cfo", "initial_channel", "cfo_step", "channel", "received")


class Block(NamedTuple):
    """One block at one antenna.

    Attributes:
        spectrum: The samples' DFT, (N,).
        variance: Of the noise in each bin, with whatever `symbols` leave unexplained, (N,).
        symbols: (users, transmit antennas, Nk).
    """

    spectrum: jax.Array
    variance: jax.Array
    symbols: jax.Array

    def whiten(self, spectrum: jax.Array) -> jax.Array:
        """`spectrum` (N,) as a real vector in units of the noise, (2N,)."""
        return pack([spectrum * jnp.sqrt(2 / self.variance)])


ANTENNA_AXES = Block(0, 0, None)  # pyright: ignore[reportArgumentType]
"""For `vmap` over receive antennas, which all see the same symbols."""


class Links:
    """The links of one burst.

    Args:
        settings: The declaration's numeric keywords, which may be traced.
        num_subcarriers: N.
        num_transmit_antennas: Of each user.

    Attributes:
        shape: That of the states of all users, (users, size of one).
        labels: The user of each element of the flattened state.
        is_offset: Whether that element is an offset.
    """

    def __init__(
        self, settings: dict[str, Any], num_subcarriers: int, num_transmit_antennas: int
    ) -> None:
        self._settings, self.num_subcarriers = settings, num_subcarriers
        self.subcarriers = jnp.asarray(settings["subcarriers"])
        users, per_user = self.subcarriers.shape
        self._taps = (num_transmit_antennas, len(settings["delay_profile"]))
        self._blank = [jnp.zeros((1, 1)), jnp.zeros((1, 1, *self._taps), complex)]
        self._no_symbols = jnp.zeros((num_transmit_antennas, per_user), complex)
        self.shape = users, 1 + 2 * self._blank[1].size
        self.users = jnp.arange(users)
        self.labels, place = np.divmod(np.arange(users * self.shape[1]), self.shape[1])
        self.is_offset = place == 0

    def _program(self, user: Any, symbols: jax.Array) -> Program:
        own: dict[str, Any] = {
            name: jnp.asarray(self._settings[name])[user][None]
            for name in ("subcarriers", "user_powers")
        }
        return Program(
            lambda: mimo_ofdma(
                jnp.zeros((1, 1, self.num_subcarriers), complex),
                constellation=None,
                known_symbols=symbols[None, None],
                **self._settings | own,
            )
        )

    def _start(self, user: Any) -> Execution:
        blank: Values = dict(zip(("initial_cfo", "initial_channel"), self._blank, strict=True))
        return self._program(user, self._no_symbols).start(
            lambda name, pmf: jnp.asarray(blank.get(name, pmf.mean))
        )

    def _step(self, user: Any, carry: Any, symbols: jax.Array, choose: Chooser) -> Execution:
        return self._program(user, symbols).step(self._start(user).values, carry, 0, choose)

    def advance(self, user: Any, state: jax.Array, noise: jax.Array | None = None) -> jax.Array:
        """A link's next state, for standard normal `noise` in the shape of the state."""
        noise = jnp.zeros_like(state) if noise is None else noise
        parts = {"cfo_step": noise[:1], "channel": noise[1:]}
        run = self._step(
            user,
            unpack(state, self._blank),
            self._no_symbols,
            lambda name, distribution: gaussian_of(distribution).color(parts[name]),
        )
        return pack(run.carry)

    def spectrum(self, user: Any, state: jax.Array, symbols: jax.Array) -> jax.Array:
        """What a link adds to the antenna's DFT, (N,), for `symbols` (transmit antennas, Nk)."""
        # From an offset of zero, the offset's step is the new offset.
        given: Values = dict(zip(("cfo_step", "channel"), unpack(state, self._blank), strict=True))
        run = self._step(
            user, self._blank, symbols, lambda name, pmf: jnp.asarray(given.get(name, pmf.mean))
        )
        return jnp.fft.fft(run.sites["received"].base.loc[0], norm="ortho")

    def refuse_changes(self) -> None:
        """The paper's methods know a link's offset and taps, and whiten the noise as Gaussian."""
        start = self._start(0)
        step = self._step(
            0, self._blank, self._no_symbols, lambda _, distribution: distribution.mean
        )
        distribution = step.sites["received"].base
        changes = [f"the site {name!r}" for name in start.sites | step.sites if name not in _SITES]
        if type(distribution) is not ComplexNormal or distribution.rotation is not None:
            changes.append("noise that is not Gaussian")
        if changes:
            raise ValueError(f"This mimo-ofdma receiver cannot allow for {changes[-1]}; use best.")

    @property
    def max_offset(self) -> jax.Array:
        return peel(self._start(0).sites["initial_cfo"].distribution)[0].high

    def prior(self) -> Belief:
        """The mean and covariance of all users' states in the first block."""

        def variances(user: jax.Array) -> jax.Array:
            offset, taps = (site.distribution for site in self._start(user).sites.values())
            spread = gaussian_of(taps).color(jnp.ones(self.shape[1] - 1))
            return jnp.append(offset.variance, pack([spread]) ** 2)

        before = jnp.diag(jax.vmap(variances)(self.users).ravel())
        transition, noise = self.transition(jnp.zeros(len(before)))
        return Belief(
            transition.value, transition.jacobian @ before @ transition.jacobian.T + noise
        )

    def transition(self, point: jax.Array) -> tuple[Affine, jax.Array]:
        """The step from block to block, linearised at `point`, and the covariance of its noise."""

        def one(user: jax.Array, state: jax.Array) -> tuple[jax.Array, ...]:
            def moved(both: jax.Array) -> tuple[jax.Array, None]:
                return self.advance(user, *jnp.split(both, 2)), None

            value, jacobian, _ = linearise(moved, jnp.append(state, jnp.zeros_like(state)))[0]
            by_state, by_noise = jnp.split(jacobian, 2, axis=1)
            return value, by_state, by_noise @ by_noise.T

        values, slopes, noises = jax.vmap(one)(self.users, point.reshape(self.shape))
        return Affine(values.ravel(), block_diag(*slopes), point), block_diag(*noises)

    def signal(self, user: Any, state: jax.Array, block: Block) -> jax.Array:
        """A link's whitened signal, (2N,)."""
        return block.whiten(self.spectrum(user, state, block.symbols[user]))

    def residual(self, point: jax.Array, block: Block) -> Affine:
        """All users' signals less the measurement, whitened, and linearised at `point`."""

        def one(user: jax.Array, state: jax.Array) -> Affine:
            return linearise(lambda at: (self.signal(user, at, block), None), state)[0]

        values, jacobians, _ = jax.vmap(one)(self.users, point.reshape(self.shape))
        error = values.sum(axis=0) - block.whiten(block.spectrum)
        return Affine(error, jnp.hstack(list(jacobians)), point)

    def gain_slopes(self) -> jax.Array:
        """From a link's state to its frequency response, (users, transmit antennas, Nk, size)."""

        def one(user: jax.Array, antenna: jax.Array) -> jax.Array:
            symbols = self._no_symbols.at[antenna].set(1)
            slope = jax.jacfwd(self.spectrum, 1)(user, jnp.zeros(self.shape[1]), symbols)
            return slope[self.subcarriers[user]]

        return jax.vmap(jax.vmap(one, (None, 0)), (0, None))(self.users, jnp.arange(self._taps[0]))

    def leakage(self, offsets: jax.Array) -> jax.Array:
        """The share of each subcarrier that `offsets` (users,) put in each bin, (N, users, Nk)."""
        home, tone = self.subcarriers[0, 0], self._no_symbols.at[0, 0].set(1)
        flat = jnp.zeros(self.shape[1]).at[1].set(1)
        spectra = jax.vmap(lambda offset: self.spectrum(0, flat.at[0].set(offset), tone))(
            jnp.append(offsets, 0)
        )
        bins = jnp.arange(self.num_subcarriers)[:, None, None] - self.subcarriers + home
        return (spectra / spectra[-1, home])[self.users[:, None], bins % self.num_subcarriers]

    def own_blocks(self, covariance: jax.Array) -> jax.Array:
        """Each user's block of a covariance of the whole state, (users, size, size)."""
        return covariance.reshape(self.shape * 2)[self.users, :, self.users]
