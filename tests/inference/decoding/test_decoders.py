"""The decoders against enumeration, published error rates and a real signal."""

import itertools
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import stats
from scipy.special import logsumexp, softmax

from carrierzoo import decode
from carrierzoo.cli import decode_capture
from carrierzoo.models import LDPC, ConvolutionalCode, Interleaved


def enumerated(code, llr):
    """The coded bits' LLRs, the message bits' decisions, and that message's probability."""
    messages = np.array(list(itertools.product([0, 1], repeat=code.dimension)))
    words = code.encode(messages)
    logs = (0.5 - words) @ llr
    ratios = [logsumexp(logs[bit == 0]) - logsumexp(logs[bit == 1]) for bit in words.T]
    decided = softmax(logs) @ messages > 0.5
    return np.array(ratios), decided, softmax(logs)[(messages == decided).all(axis=1)][0]


def channel(random, words, variance):
    """BPSK in real noise of this variance."""
    return 2 * random.normal(1 - 2.0 * words, variance**0.5) / variance


@pytest.mark.parametrize(
    "code",
    [
        ConvolutionalCode([0o171, 0o133], 8),
        ConvolutionalCode([0o7, 0o5], 9, puncturing=[[1, 1], [1, 0]], terminated=False),
        Interleaved(ConvolutionalCode([0o13, 0o15, 0o17], 6)),
    ],
    ids=repr,
)
def test_bcjr_matches_enumeration(code):
    random = np.random.default_rng(0)
    words = code.encode(random.integers(2, size=(30, code.dimension)))
    llr = channel(random, words, np.geomspace(0.1, 3, 30)[:, None])
    ratios, messages, chances = map(np.array, zip(*(enumerated(code, x) for x in llr), strict=True))
    decoded = decode(code, llr)
    np.testing.assert_allclose(decoded.llr, ratios, atol=1e-9)
    np.testing.assert_allclose(decoded.extrinsic_llr, ratios - llr, atol=1e-9)
    np.testing.assert_array_equal(decoded.message, messages)
    np.testing.assert_array_equal(decoded.passed, chances > 0.99)
    assert 0 < decoded.passed.sum() < 30


def test_sum_product_matches_enumeration_on_a_tree():
    checks = np.zeros((4, 10), int)
    for row, bits in enumerate([(0, 1, 2, 3), (3, 4, 5), (3, 6, 7), (7, 8)]):
        checks[row, bits] = 1
    code, llr = LDPC(checks), np.random.default_rng(0).normal(0, 2, (100, 10))
    decoded = decode(code, llr)
    # The others stop before their messages have crossed the tree.
    stayed = ~decoded.passed
    exact = [enumerated(code, each)[0] for each in llr[stayed]]
    np.testing.assert_allclose(decoded.llr[stayed], exact, atol=1e-3)
    np.testing.assert_array_equal(stayed, ((decoded.llr < 0) @ checks.T % 2).any(axis=1))
    assert 0 < stayed.sum() < 100


def test_erasures_are_filled_in_but_silence_does_not_pass():
    code, random = LDPC.regular(240), np.random.default_rng(0)
    message = random.integers(2, size=code.dimension)
    llr = np.where(code.encode(message), -np.inf, np.inf)
    llr[::5] = 0
    decoded = decode(code, [llr, np.zeros(240)])
    assert decoded.passed.tolist() == [True, False]
    np.testing.assert_array_equal(decoded.message[0], message)
    assert np.isfinite(decoded.extrinsic_llr).all()


@pytest.mark.parametrize(
    ("code", "llr", "message"),
    [
        (LDPC([[1, 1]]), [1, 2, 3], r"\(\.\.\., 2\), not \(3,\)"),
        (LDPC([[1, 1]]), [1, np.nan], "NaN"),
        ("h.alist", [1, 2], "str has no length, dimension, decode"),
        (
            SimpleNamespace(length=2, dimension=1, encode=None, decode=lambda x: (x, x, x)),
            [1, 2],
            r"shapes \[\(1, 2\), \(1, 1\), \(1,\)\]",
        ),
    ],
)
def test_bad_arguments_are_named(code, llr, message):
    with pytest.raises(ValueError, match=message):
        decode(code, llr)


@pytest.mark.parametrize(
    ("name", "ebn0_db", "published", "frames"),
    [
        pytest.param("wimax_288_576", 2.0, 1.72e-2, 6_000, marks=pytest.mark.more),
        pytest.param("wimax_288_576", 2.5, 7.61e-4, 200_000, marks=pytest.mark.slow),
        pytest.param("ccsds_64_128", 4.0, 1.52e-3, 100_000, marks=pytest.mark.more),
    ],
)
def test_standard_codes_have_their_published_frame_error_rates(
    shared, name, ebn0_db, published, frames
):
    """Those are AFF3CT's references, which are taken to rest on 100 frame errors, its default.

    They are for 100 flooding iterations on WiMAX's code, and 50 layered ones on that of CCSDS.
    """
    code, random = LDPC.from_alist(shared / f"codes/{name}.alist"), np.random.default_rng(0)
    assert code.message_positions.tolist() == list(range(code.length // 2))
    errors = 0
    for _ in range(frames // 2000):
        messages = random.integers(2, size=(2000, code.dimension))
        llr = channel(random, code.encode(messages), 10 ** (-ebn0_db / 10))
        errors += np.any(decode(code, llr).message != messages, axis=1).sum()
    print(f"{name} at {ebn0_db} dB: {errors} of {frames} frames")
    # Given their sum, the first of two Poisson counts of one rate is binomial.
    assert stats.binomtest(errors, errors + 100, frames / (frames + 100 / published)).pvalue > 0.01


@pytest.mark.slow
def test_the_sync_words_of_a_real_pass(shared):
    """BY70-1 sends CCSDS's code, whose second output is inverted, after differential precoding."""
    llr = decode_capture(shared / "recordings/coded/by701.wav")["llr"][:, 0]
    steps, sync, found = (len(llr) - 1) // 2, f"{0x1ACFFC1D:032b}".encode(), 0
    code = ConvolutionalCode([0o171, 0o133], steps, terminated=False)
    # A burst's pairs may start at either symbol.
    for first in (0, 1):
        bits = decode(code, llr[first : first + 2 * steps] * np.tile([1, -1], steps)).message
        found += ((bits[1:] ^ bits[:-1]) + ord("0")).tobytes().count(sync)
    print(f"{found} sync words in {len(llr)} symbols")
    assert found >= 27
