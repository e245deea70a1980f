"""The encoders against their definitions, and the reader of alist files."""

import itertools

import numpy as np
import pytest
from scipy import sparse

from carrierzoo.models import LDPC, ConvolutionalCode, Interleaved

HAMMING = np.array([[1, 1, 0, 1, 1, 0, 0], [1, 0, 1, 1, 0, 1, 0], [0, 1, 1, 1, 0, 0, 1]])
ALIST = """7 3
3 4
2 2 2 3 1 1 1
4 4 4
1 2 0
1 3 0
2 3 0
1 2 3
1 0 0
2 0 0
3 0 0
1 2 4 5
1 3 4 6
2 3 4 7
"""


def words(length):
    return np.array(list(itertools.product([0, 1], repeat=length)))


@pytest.mark.parametrize("seed", range(20))
def test_the_encoder_gives_exactly_the_words_that_satisfy_the_checks(seed):
    random = np.random.default_rng(seed)
    checks = (random.random((random.integers(2, 10), 11)) < random.uniform(0.2, 0.7)).astype(int)
    checks = random.permutation(np.vstack([checks, checks[0] ^ checks[1], checks[:2], [0] * 11]))
    code = LDPC(sparse.csc_matrix(checks) if seed % 2 else checks)
    messages = words(code.dimension)
    encoded, every = code.encode(messages), words(11)
    assert sorted(encoded.tolist()) == every[~(every @ checks.T % 2).any(axis=1)].tolist()
    np.testing.assert_array_equal(encoded[:, code.message_positions], messages)
    np.testing.assert_array_equal(code.parity_checks.toarray(), checks)


def test_the_message_comes_first_if_the_last_columns_are_invertible():
    random = np.random.default_rng(0)
    lower, upper = (
        part(random.integers(2, size=(20, 20)), k) for part, k in ((np.tril, -1), (np.triu, 1))
    )
    square = (lower + np.eye(20)) @ (upper + np.eye(20)) % 2
    code = LDPC(np.hstack([random.integers(2, size=(20, 30)), square]))
    assert code.message_positions.tolist() == list(range(30))


@pytest.mark.parametrize("length", [600, pytest.param(64_800, marks=pytest.mark.more)])
def test_a_regular_code_has_its_weights_and_no_short_cycle(length):
    code = LDPC.regular(length)
    checks = code.parity_checks
    assert (set(checks.sum(axis=0)), set(checks.sum(axis=1))) == ({3}, {6})
    assert sparse.triu(checks @ checks.T, 1).max() == 1
    encoded = code.encode(np.random.default_rng(0).integers(2, size=(2, code.dimension)))
    assert encoded.any() and not (checks @ encoded.T % 2).any()


def test_the_seed_picks_the_regular_code():
    first, again, other = (LDPC.regular(24, seed=x).parity_checks.toarray() for x in (1, 1, 2))
    assert np.array_equal(first, again) and not np.array_equal(first, other)


@pytest.mark.parametrize("terminated", [True, False])
def test_a_convolutional_code_convolves_and_punctures(terminated):
    message = np.random.default_rng(0).integers(2, size=20)
    taps = [1, 1, 1, 1, 0, 0, 1], [1, 0, 1, 1, 0, 1, 1]
    x, y = (np.convolve(message, each)[: None if terminated else 20] % 2 for each in taps)
    # DVB-S at rate 3/4 sends x₀ y₀ y₁ x₂.
    sent = [bit for t in range(len(x)) for bit in ([x[t], y[t]], [y[t]], [x[t]])[t % 3]]
    options = {"puncturing": [[1, 0, 1], [1, 1, 0]], "terminated": terminated}
    code = ConvolutionalCode([0o171, 0o133], 20, **options)
    assert (code.encode(message).tolist(), code.length) == (sent, len(sent))


@pytest.mark.parametrize(
    "text",
    [
        ALIST,
        ALIST.replace(" 0", ""),
        ALIST.replace("\n", "\r\n"),
        ALIST.replace("\n", "\r"),
        ALIST.replace("\n", " "),
        "\ufeff# Hamming, 1950\n\n" + ALIST.replace(" ", "\t").replace("\n", " % 1 row\n"),
    ],
    ids=["padded", "unpadded", "crlf", "cr", "one line", "comments"],
)
def test_an_alist_file_reads_in_any_layout(text, tmp_path):
    (tmp_path / "h.alist").write_bytes(text.encode())
    read = LDPC.from_alist(tmp_path / "h.alist")
    np.testing.assert_array_equal(read.parity_checks.toarray(), HAMMING)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "ends after 0 of the 2 sizes"),
        (ALIST[:-8], "ends after 8 of the 12 column indices"),
        (ALIST + "5\n", "goes on in line 15"),
        (ALIST.replace("7 3", "900000000 3"), "of the 900000000 column weights"),
        (ALIST.replace("1 3 0", "1 x 0"), "line 6 has 'x'"),
        (ALIST.replace("1 3 0", "1 -3 0"), "line 6 has '-3'"),
        (
            ALIST.replace("1 3 0", "1 4 0"),
            "line 6 has 4 among the row indices, which are at most 3",
        ),
        (ALIST.replace("4 4 4", "4 4 3"), "7 columns add up to 12, and those of its 3 rows to 11"),
        (ALIST.replace("1 3 0", "1 1 0"), "column 2 lists row 1 twice"),
        (ALIST.replace("1 3 0", "1 2 0"), "column 2 lists row 2, but that row does not"),
    ],
    ids=lambda each: each[-20:],
)
def test_a_damaged_alist_file_is_refused_with_the_cause(text, message, tmp_path):
    (tmp_path / "h.alist").write_text(text, encoding="utf-8")
    with pytest.raises(ValueError, match=f"h.alist is damaged.*{message}"):
        LDPC.from_alist(tmp_path / "h.alist")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: LDPC(2 * HAMMING), "only zeros and ones"),
        (lambda: LDPC("h.alist"), "from_alist"),
        (lambda: LDPC(HAMMING.T), "transposed"),
        (lambda: LDPC(HAMMING).encode([1, 0, 1]), r"\(\.\.\., 4\), not \(3,\)"),
        (lambda: LDPC(HAMMING).encode([1, -1, 1, 1]), "only zeros and ones"),
        (lambda: LDPC.regular(101), "do not fill checks of 6"),
        (lambda: ConvolutionalCode([7, 0], 5), "polynomial must be"),
        (lambda: ConvolutionalCode([7, 5], 5, puncturing=[1, 1, 0]), r"\(2, period\)"),
        (lambda: ConvolutionalCode([7, 5], 9, puncturing=[[1, 0], [0, 0]]), "leaves 6 bits"),
        (lambda: Interleaved(LDPC(HAMMING), [0] * 7), "each of 0 to 6 once"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
