"""Where a code's bits stand in a burst.

They fill the data symbols of the main `data_symbol` in order, each symbol's most significant bit first.
"""

from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np
from numpyro import handlers

from ....models import Constellation
from ...decoding import decode, encode
from ...errors import announce, collected_problems
from ...numerics import host_random
from ...program import read
from ..declared import DeclaredSystem
from ..link import link_of, shaping
from ..outputs import main_source
from ..system import Burst, Settings, System

CERTAIN = 30.0
"""The LLR that stands for certainty. Beside a larger prior, a detector would lose the channel's part."""


@dataclass(frozen=True, eq=False)
class Frame:
    """The symbols of one burst.

    Attributes:
        site: The name of their `data_symbol`.
        known: The pilots, (steps, ...), and NaN on data symbols.
        shaping: The points' probabilities, (steps, ..., points), if the model gives them any.
    """

    site: str
    alphabet: Constellation
    known: np.ndarray
    shaping: np.ndarray | None

    @classmethod
    def of(cls, system: System, received: np.ndarray, settings: Settings) -> "Frame":
        with collected_problems():  # The receiver will meet them again.
            prepare = system.keywords if isinstance(system, DeclaredSystem) else system.fill_in
            keywords = {"received": received} | prepare(received, settings)
            structure, data = read(system.model, keywords)
        link = link_of(structure)
        if (site := main_source(link.alphabets)) is None:
            raise ValueError(
                f"A code or a prior_llr needs a data_symbol, and {system.name} has none."
            )
        if parents := structure.flow["density"][site].sources - {site}:
            raise ValueError(
                f"The probabilities of site {site!r} depend on site {min(parents)!r}, and a code or a "
                "prior_llr needs symbols that depend on no other site."
            )
        if not (alphabet := link.alphabets[site]).has_bits:
            raise ValueError(
                f"A code or a prior_llr needs 2, 4, 8, … points, and site {site!r} has {alphabet.size}."
            )
        known = link.known(data, {})[site]
        if np.size(keywords["received"]) > received.size:  # A system may pad with missing samples.
            known = known[: len(received)]
        return cls(site, alphabet, known, shaping(structure, data, site))

    @property
    def is_data(self) -> np.ndarray:
        return np.isnan(self.known)

    @property
    def shape(self) -> tuple[int, ...]:
        """That of the burst's LLRs."""
        return *self.known.shape, self.alphabet.bits_per_symbol

    @property
    def data_fraction(self) -> float:
        """The data symbols' share of the energy."""
        data = self.is_data.sum() * np.mean(np.abs(self.alphabet.points) ** 2)
        return float(data / (data + np.nansum(np.abs(self.known) ** 2)))

    def count(self, code: Any) -> int:
        """The codewords in the burst."""
        symbols, each = int(self.is_data.sum()), self.alphabet.bits_per_symbol
        count, rest = divmod(symbols * each, code.length)
        if rest or not count:
            raise ValueError(
                f"Codewords of {code.length} bits do not fit the burst: its {symbols} data symbols hold "
                f"{symbols * each} bits, which is {code.length - rest} too few for {count + 1}"
                f"{f' and {rest} too many for {count}' * bool(count)}. Change the burst's length, its "
                "pilots or the code."
            )
        return count

    def gathered(self, by_bit: np.ndarray, code: Any) -> np.ndarray:
        """From `shape` to (codewords, length)."""
        return by_bit[self.is_data].reshape(self.count(code), code.length)

    def scattered(self, codewords: np.ndarray) -> np.ndarray:
        """From (codewords, length) to `shape`, with zeros on the pilots."""
        by_bit = np.zeros(self.shape, codewords.dtype)
        by_bit[self.is_data] = codewords.reshape(-1, self.shape[-1])
        return by_bit

    def labels(self, codewords: np.ndarray) -> np.ndarray:
        """The indices of the points that send `codewords`, (steps, ...)."""
        return self.scattered(codewords) @ 2 ** np.arange(self.shape[-1])[::-1]

    @property
    def rotations(self) -> np.ndarray:
        """By turn of 2π/M, the index that each point gets: (M, points)."""
        points, order = self.alphabet.points, self.alphabet.symmetry
        return self.alphabet.nearest(
            np.exp(2j * np.pi * np.arange(order) / order)[:, None] * points
        )

    def twins(self, code: Any, codewords: np.ndarray, among: Any = ...) -> list[np.ndarray]:
        """The messages of each rotation of the symbols that turns the codewords `among` into codewords."""
        found = []
        for rotation in self.rotations[1:]:
            bits = self.gathered(self.alphabet.bits[rotation[self.labels(codewords)]], code)[among]
            messages = decode(code, CERTAIN * (1 - 2 * bits), max_iterations=1).message
            found += [messages] * np.array_equal(encode(code, messages), bits)
        return found

    def draw(self, key: jax.Array, code: Any) -> tuple[np.ndarray, np.ndarray]:
        """Random messages, (codewords, dimension), and their `labels`."""
        random = host_random(jax.random.fold_in(key, 1))
        messages = random.integers(2, size=(self.count(code), code.dimension), dtype=np.uint8)
        if self.shaping is not None:
            messages = self._shaped(messages, self.shaping[: len(self.known)], code, random)
        return messages, self.labels(encode(code, messages))

    def _shaped(self, uniform: np.ndarray, pmf: np.ndarray, code: Any, random: Any) -> np.ndarray:
        """Messages that follow `pmf`, as in probabilistic amplitude shaping (Böcherer and others, 2015)."""
        places = getattr(code, "message_positions", [])
        flipped = np.arange(self.alphabet.size) ^ np.c_[2 ** np.arange(self.shape[-1])[::-1]]
        is_free = np.asarray(np.isclose(pmf[..., None, :], pmf[..., flipped]).all(axis=-1))
        if not np.delete(self.gathered(is_free, code), places, axis=1).all():
            announce(
                f"Parity bits are equally likely, so the symbols of site {self.site!r} do not keep their "
                "probabilities, or their energy, and the receiver's prior is off. Interleave a systematic "
                "code so that its parity falls on bits that the shaping leaves free, such as the signs."
            )
        labels = np.sum(random.uniform(size=(*self.known.shape, 1)) > pmf.cumsum(-1)[..., :-1], -1)
        bits = self.gathered(self.alphabet.bits[labels], code).astype(np.uint8)
        return bits[:, places] if len(places) else uniform


def simulate_coded(system: System, key: jax.Array, settings: Settings, code: Any) -> Burst:
    """A burst whose data symbols carry codewords. Its truth has their `message`."""
    # Only a burst shows the pilots, and the settings that a system draws for each.
    plain = system.simulate(jax.random.fold_in(key, 2), settings)
    frame = Frame.of(system, plain.received, plain.settings)
    messages, labels = frame.draw(key, code)
    if type(system).simulate is not System.simulate:
        settings = settings | plain.settings
    with handlers.substitute(data={frame.site: jax.numpy.asarray(labels)}):
        burst = system.simulate(key, settings)
    sent = burst.truth.get("symbols")
    if sent is not None and np.any((frame.alphabet.nearest(sent) != labels) & frame.is_data):
        raise ValueError(
            f"{system.name} draws its symbols in a way of its own, and cannot send a code."
        )
    return replace(burst, truth=burst.truth | {"message": messages})
