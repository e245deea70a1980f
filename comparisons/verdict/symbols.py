"""The probabilities of symbols against the reference's, and the bit errors that a difference costs."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ...inference.program import Data, Structure, Values
from ...inference.receivers import link_of
from ...inference.results import Reference
from ...models import Constellation
from .equivalence import Check, judge_probabilities, over_modes

# A variance from four chains is rough: this is the square of Student's bound over the normal one.
_FEW_CHAINS = (3.18 / 1.96) ** 2


class BitErrors(NamedTuple):
    """Expected numbers of wrong bits in the burst, each bit being decided by its own probability.

    Attributes:
        bits: How many the data symbols carry.
        reference: Of the reference's decisions, which are the best possible.
        method: Of the method's decisions, by the reference's probabilities.
        claimed: Of the method's decisions, by its own probabilities.
    """

    bits: int
    reference: float
    method: float
    claimed: float


def _rotations(alphabet: Constellation, steps: np.ndarray) -> np.ndarray:
    """What each point becomes, (M², symbols, points), if the phase or the CFO moves by 1/M of a cycle."""
    order = alphabet.symmetry
    turns = (np.arange(order)[:, None, None] * steps + np.arange(order)[:, None]) % order
    turned = np.exp(2j * np.pi * np.arange(order) / order)[:, None] * alphabet.points
    return np.asarray(alphabet.nearest(turned), np.int16)[turns.reshape(-1, len(steps))]


class SymbolPosterior:
    """One discrete site's posterior under the reference, ready to be compared with a method's.

    Args:
        alphabet: That of a `data_symbol`.
        is_data: False on the pilots, in the shape of the site with its steps.
        turns: Whether the link is blind, so that a draw counts in whichever rotation fits best.
    """

    def __init__(
        self,
        reference: Reference,
        site: str,
        alphabet: Constellation | None,
        is_data: np.ndarray,
        turns: bool,
    ) -> None:
        self.site, self.alphabet, self._is_data = site, alphabet, is_data
        self.label = f"{site}, probabilities" + " up to a rotation" * turns
        self._outcomes = np.asarray(reference.variables[site].outcomes)
        self._rotations = None
        if turns and alphabet is not None:
            self._rotations = _rotations(alphabet, np.nonzero(is_data)[0])
            draws = reference.modes[0].draws[site][0]
            self._anchor = draws[0][is_data]
            self._anchor = self._counted(draws).argmax(axis=-1)
            chains = [np.array(list(map(self._counted, m.draws[site]))) for m in reference.modes]
        else:
            alone = (replace(reference, modes=[m], weights=np.ones(1)) for m in reference.modes)
            chains = [each.probabilities[site][:, is_data] for each in alone]
        self._exact, self._variance = over_modes(
            reference,
            [each.mean(axis=0) for each in chains],
            [_FEW_CHAINS * each.var(axis=0, ddof=1) / len(each) for each in chains],
        )

    def _counted(self, values: ArrayLike) -> np.ndarray:
        draws = np.asarray(values)[:, self._is_data]
        if self._rotations is not None:
            turned = self._rotations[:, np.arange(draws.shape[1]), draws]
            draws = turned[(turned == self._anchor).sum(axis=-1).argmax(axis=0), range(len(draws))]
        return np.stack([np.mean(draws == each, axis=0) for each in self._outcomes], axis=-1)

    def summarise(self, draws: Values, pmfs: Values) -> np.ndarray | None:
        """One run's probabilities, (data symbols, outcomes); None if it has none for this site."""
        if self.site in pmfs and self._rotations is None:
            pmf = np.asarray(pmfs[self.site], float)
            if pmf.shape != (*self._is_data.shape, len(self._outcomes)):
                raise ValueError(f"The site {self.site!r} has other outcomes in the reference.")
            return pmf[self._is_data]
        return None if draws.get(self.site) is None else self._counted(np.asarray(draws[self.site]))

    def checks(self, summaries: list[np.ndarray]) -> list[Check]:
        runs, steps = np.array(summaries), np.argwhere(self._is_data)[:, :1].ravel()
        return judge_probabilities(
            self.label, runs, self._exact, self._variance, steps if len(steps) else None
        )

    def bit_errors(self, summaries: list[np.ndarray]) -> BitErrors | None:
        """As a mean over the runs; None for a site without bit labels."""
        if self.alphabet is None or not self.alphabet.has_bits:
            return None
        exact, own = self._exact @ self.alphabet.bits, np.array(summaries) @ self.alphabet.bits

        def expected(deciding: np.ndarray, believing: np.ndarray) -> float:
            wrong = np.where(deciding > 0.5, 1 - believing, believing)
            return float(np.maximum(wrong, 0).sum(axis=(-2, -1)).mean())

        return BitErrors(
            exact.size, expected(exact, exact), expected(own, exact), expected(own, own)
        )


def symbols_of(
    reference: Reference, structure: Structure, data: Data
) -> tuple[list[SymbolPosterior], list[str]]:
    """The discrete sites to compare, and a sentence for each that cannot be."""
    drawn = reference.modes[0].draws
    sites = [
        site
        for site in reference.variables.values()
        if site.kind == "latent" and site.outcomes is not None and site.name in drawn
    ]
    if not sites:
        return [], []
    link, found, notes = link_of(structure), [], []
    known = link.known(data, {}) if link.alphabets else {}
    for site in sites:
        name, alphabet = site.name, link.alphabets.get(site.name)
        if alphabet is None and name in reference.compared:
            continue
        turns = name in reference.ambiguous
        is_data = np.isnan(known[name]) if alphabet else np.ones(drawn[name].shape[2:], bool)
        if alphabet and alphabet.symmetry > 1 and is_data.all():
            # Where the model itself declares the short period, the reference has nothing to cut.
            periods = [(x.period or 0) * alphabet.symmetry for x in structure.variables.values()]
            turns |= bool(np.isclose(np.array(periods)[:, None], [2 * np.pi, 1]).any())
        if turns and alphabet is None:
            notes.append(f"{name} is not compared: it turns with the phase, and is no data_symbol.")
        elif is_data.any():
            found.append(SymbolPosterior(reference, name, alphabet, is_data, turns))
    return found, notes
