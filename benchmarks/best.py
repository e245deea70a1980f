"""The default receiver on every model of the zoo and every link of `links.py`, with fixed seeds.

For each it prints the symbol errors beside a genie's; the wrong bits beside those that the LLRs
predict, and those of them that were sure; the bursts with a warning; and the CPU time. With
`--verdicts`, NUTS also judges a short burst. Other arguments choose models.
"""

import sys
import time
import warnings
from typing import NamedTuple

import jax
import numpy as np
from links import LINKS
from scipy.special import expit

from carrierzoo.comparisons import compare
from carrierzoo.inference.receivers import Bursts, estimate, find_system, simulate

SURE = np.log(999)  # the LLR of a bit that is wrong once in a thousand

_UPLINK = {"training_blocks": 1, "num_users": 2, "num_receive_antennas": 2}
_SYMBOL = {"num_subcarriers": 16, "prefix_length": 4, "num_taps": 3, "constellation": "qpsk"}

# By name: the model, its settings, those of a burst short enough for NUTS, and its genie.
CASES = {
    name: (name, settings, short, genie)
    for name, settings, short, genie in [
        ("blind-cfo", {"noise_variance": 0.3}, {"num_symbols": 15}, "perfect"),
        ("phase-noise", {"noise_variance": 0.15}, {"num_symbols": 20}, "perfect"),
        ("drifting-carrier", {"noise_variance": 0.3}, {"num_symbols": 15}, "genie"),
        ("direct-conversion", {"noise_variance": 0.12}, {"num_symbols": 12}, "genie"),
        ("fading-carrier", {"noise_variance": 0.03}, {"num_symbols": 12}, "genie"),
        ("ofdm", {"noise_variance": 0.005, "linewidth": 0.003}, _SYMBOL, "mmse"),
        ("mimo-ofdma", _UPLINK | {"num_blocks": 12}, {"num_blocks": 3}, "ideal-cancelling"),
    ]
} | {name: (link, {}, {"num_symbols": 32}, "genie") for name, link in LINKS.items()}


class Score(NamedTuple):
    """Of one burst's data symbols."""

    symbols: int
    errors: int
    genie_errors: int
    wrong_bits: int
    predicted_bits: float
    sure_and_wrong: int
    predicted_sure: float
    warned: bool
    seconds: float


def _score(system, burst, key, genie):
    batch = Bursts(key[None], burst.received[None], burst.settings)
    truth = {name: np.asarray(value)[None] for name, value in burst.truth.items()}
    start = time.process_time()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found = estimate(system, key, burst.received, **burst.settings)
    seconds = time.process_time() - start

    alphabet, sent = system.alphabet(system.defaults | burst.settings), burst.truth["symbols"]
    is_data = np.broadcast_to(system.data_mask(batch, truth), (1, *sent.shape))[0]

    def errors(decided, turn=1):
        return np.sum(alphabet.nearest(decided[is_data]) != alphabet.nearest(sent[is_data] * turn))

    order = alphabet.symmetry if found.get("ambiguous", False) else 1
    turns = np.exp(2j * np.pi * np.arange(order) / order)
    turn = min(turns, key=lambda each: errors(found["symbols"], each))
    llr = found["llr"][is_data]
    is_wrong = (llr < 0) != alphabet.bits[alphabet.nearest(sent[is_data] * turn)]
    return Score(
        is_data.sum(),
        errors(found["symbols"], turn),
        errors(system.genies[genie](batch, truth).arrays["symbols"][0]),
        is_wrong.sum(),
        expit(-abs(llr)).sum(),
        np.sum(is_wrong & (abs(llr) > SURE)),
        expit(-abs(llr)).sum(where=abs(llr) > SURE),
        bool(caught),
        seconds,
    )


def measure(name, num_bursts, **more):
    """A `Score` of arrays, (bursts,)."""
    model, settings, _, genie = CASES[name]
    system, scores = find_system(model), []
    for index in range(num_bursts):
        burst_key, key = jax.random.split(jax.random.key(index))
        scores.append(_score(system, simulate(system, burst_key, **settings | more), key, genie))
    return Score(*map(np.array, zip(*scores, strict=True)))


def verdict(name):
    model, settings, short, _ = CASES[name]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return compare(model, jax.random.key(0), method="best", **settings | short).verdict


def main(arguments):
    jax.config.update("jax_enable_x64", True)
    judges = "--verdicts" in arguments
    columns = "model | symbols | errors | genie's | wrong bits | predicted | sure and wrong"
    columns += " | predicted | warned | first, s | later, ms" + " | verdict" * judges
    print(f"| {columns} |\n" + "|---" * (1 + columns.count("|")) + "|")
    for name in [each for each in arguments if each in CASES] or CASES:
        scores = measure(name, 20)
        cells = [f"`{name}`", *(f"{np.sum(each):,.0f}" for each in scores[:-1])]
        cells += [f"{scores.seconds[0]:.1f}", f"{1e3 * np.median(scores.seconds[1:]):.0f}"]
        print("|", " | ".join(cells + ([verdict(name)] if judges else [])), "|", flush=True)
        jax.clear_caches()


if __name__ == "__main__":
    main(sys.argv[1:])
