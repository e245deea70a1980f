import gzip
import warnings

import numpy as np
import pytest

from carrierzoo.recordings import RecordingError, RecordingWarning, read, write

pytestmark = pytest.mark.filterwarnings("error")

BURST = np.array([0.5 - 0.25j, -1.125 + 2j, 0.75 + 0.0625j, -3 - 1.5j, 0.03125 + 1j])


def table(row, header="", decimal="."):
    rows = [row.format(n=n, t=n / 8000, i=z.real, q=z.imag) for n, z in enumerate(BURST)]
    return header + "".join(row.replace(".", decimal) + "\n" for row in rows)


@pytest.fixture
def read_text(tmp_path):
    def read_text(content, **options):
        path = tmp_path / "burst.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read(path, **options)

    return read_text


LAYOUTS = {
    "bare": table("{i},{q}"),
    "header": table("{i},{q}", "I,Q\n"),
    "swapped": table("{q},{i}", "q,i\n"),
    "long names": table("{q}, {i}", "Quadrature (V), In-Phase (V)\n"),
    "camel case": table("{q},{i}", "rxImag,rxReal\n"),
    "index called i": table("{n},{q},{i}", "i,IM,RE\n"),
    "savetxt": table("{q:.18e} {i:.18e}", "# Q I\n"),
    "aligned": table("{t:12.6f} {i:10} {q:10}", "time (s)   I (V)   Q (V)\n"),
    "tabs": table("{i}\t{q}", "real\timag\n"),
    "unnamed index": table("{n},{i},{q}"),
    "unnamed time": table("{t:.6f};{i};{q}", decimal=","),
    "pandas": table("{n},{i},{q}", ",0,1\n"),
    "dates and labels": table("2024-05-01 10:00:0{n},{i},{q},pilot", "time,I,Q,kind\n"),
    "python": table(" ({i}{q:+}j)"),
    "matlab": table("{i}{q:+}i", "signal\n"),
    "spaced": table("{i} + {q}i").replace("+ -", "- "),
    "old savetxt": table("({i}+{q}j)"),
    "indexed complex": table("{n},{i}{q:+}J", "n,rx\n"),
    "row vector": table("{i}{q:+}i").replace("\n", ","),
    "complex with commas": table("{i}{q:+}i", decimal=","),
    "semicolons": table("{i};{q}", "sep=;\nI;Q\n", decimal=","),
    "quoted commas": table('"{i}","{q}"', '"I","Q"\n', decimal=","),
    "spaces and commas": table("{i} {q}", decimal=","),
    "titles": table("{i},{q}", "Run 7, 2024\nSample rate,8000\n1024,2\n\nI,Q\n(V),(V)\n"),
    "title without header": table("{i},{q}", "Bench capture\n\n"),
    "title that mentions Q and I": table("{i} {q}", "Both Q and I as captured\n"),
    "empty rows": table("{i},{q},\n,,\n", "\n,,\nI,Q,\n"),
    "comments": table("{i},{q}\n# 1,2"),
    "typeset": table("{i}\u00a0;{q}").replace("-", "\u2212"),
}


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
def test_every_layout_gives_the_same_burst(read_text, layout, line_end):
    received = read_text(LAYOUTS[layout].replace("\n", line_end)).received
    np.testing.assert_array_equal(received, BURST)


@pytest.mark.parametrize(
    "encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252", "cp850"]
)
def test_every_encoding_gives_the_same_burst(read_text, encoding):
    content = table("{q};{i}", "Empfänger bei 20 °C\nQ (µV);I (µV)\n", ",").encode(encoding)
    np.testing.assert_array_equal(read_text(content).received, BURST)


@pytest.mark.parametrize(
    ("content", "options", "expected"),
    [
        ("1,5\n-3,2\n7,-4\n", {}, [1 + 5j, -3 + 2j, 7 - 4j]),
        ("0.5,2\n", {}, [0.5 + 2j]),
        ("1+j2\n-i\n3\n1-2*I\n", {}, [1 + 2j, -1j, 3, 1 - 2j]),
        ("n,I,Q\n0,1,2\n1,,\n2,NaN,nan\n3,5,6\n", {}, [1 + 2j, np.nan, np.nan, 5 + 6j]),
        ("I,Q\n1,2\nI,Q\n3,4\n", {}, [1 + 2j, 3 + 4j]),
        ("a,b,c\n1,2,3\n4,5,6\n", {"columns": "C,0"}, [3 + 1j, 6 + 4j]),
        ("t,x\n0,2.5\n1,3.5\n", {"columns": "x"}, [2.5, 3.5]),
        ("1,234;987\n", {"decimal": "point"}, [1234 + 987j]),
        ("1,234;987\n", {"decimal": "comma"}, [1.234 + 987j]),
        ("1.234,5;2,5\n", {"decimal": "comma"}, [1234.5 + 2.5j]),
        ("I,Q\n1,2\n3,4\n5,6\n", {"samples": slice(1, 2)}, [3 + 4j]),
    ],
)
def test_values(read_text, content, options, expected):
    np.testing.assert_array_equal(read_text(content, **options).received, expected)


def test_a_time_column_gives_the_rate_only_with_a_unit(read_text):
    assert read_text(table("{t},{i},{q}", "Time (ms),I,Q\n")).sample_rate == 8e6
    assert read_text(table("{t},{i},{q}", "Time,I,Q\n")).sample_rate is None


TIMED = table("{t},{i},{q}", "time (s),I,Q\n")


@pytest.mark.parametrize(
    "content",
    [
        table("{t} s,{i},{q}", "time,I,Q\n"),
        table("{t:e}s,{i},{q}"),
        table("{t} s {i} {q}", "time I Q\n"),
        table("{t} sec;{i};{q}", "t;I;Q\n", decimal=","),
        table("{n},{t},{i},{q}", "n,time (s),I,Q\n"),
        table("{t} s,{i},{q}", "t,I,Q\n").replace("0.0 s", "0").replace("0.00025 s", "250 µs"),
        TIMED.replace("0.00025,", ","),
        TIMED.replace("0.0,", "NaN,"),
    ],
)
def test_the_rate_survives_units_in_the_cells_and_missing_times(read_text, content):
    recording = read_text(content)
    np.testing.assert_array_equal(recording.received, BURST)
    assert recording.sample_rate == 8000


@pytest.mark.parametrize(
    ("content", "rate", "cause"),
    [
        (TIMED.replace("0.00025,", "#REF!,"), 8000, "line 4"),
        (TIMED.replace("0.00025,", "0.0O025,"), 8000, "line 4"),
        (TIMED.replace("0.0,", "#REF!,"), 8000, "line 2"),
        (TIMED.replace("0.0005,", ","), 8000, "line 6 .* total"),
        (TIMED.replace("0.00025,", "25,"), None, "jumps at line 4"),
        (table("{n} ticks,{i},{q}", "time,I,Q\n"), None, "'ticks'"),
        (table("{t:.2f},{i},{q}", "time (s),I,Q\n"), None, "too coarse"),
    ],
)
def test_a_bad_time_warns(read_text, content, rate, cause):
    with pytest.warns(RecordingWarning, match=cause):
        recording = read_text(content)
    np.testing.assert_array_equal(recording.received, BURST)
    assert recording.sample_rate == rate


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("I,Q\n", "no rows of numbers"),
        (table("{i},{q}", "magnitude,phase\n"), "does not say which.*--columns"),
        (table("{t},{i}"), "counts up.*--columns"),
        (table("{i}"), "one column.*--columns 0"),
        (table("{i},{q},{q},{i}"), "4 columns.*--columns"),
        (table("{i},{q},{q},{i}", "I0,Q0,I1,Q1\n"), "'I0', 'Q0'.*--columns"),
        (table("{i},{q}", "I,Q\n", decimal=","), "decimal commas"),
        ("1,234;987\n-2,500;12\n", "'1,234' on line 1.*--decimal"),
        ("1.234;987\n-2.500;12\n", "--decimal"),
        ("0,5;1,5\n0.5;1.5\n", "line 2.*--decimal"),
        (table("{i},{q}", "0.5,O.25\n"), "line 1: 'O.25' is not a number"),
        (table("{i},{q}", "I,Q\nx,0.25\n"), "line 2: 'x' is not a number"),
        ("1,2\n-3,4\noverflow\n5,6\n", "line 3: 'overflow'"),
        ("1,2\n-3,4\n#DIV/0!,#DIV/0!\n5,6\n", "line 3"),
        (table("{i},{q}", "~0.5,0.25\n"), "line 1: '~0.5'"),
        (table("{n},{i}{q:+}j", "n,rx\n#REF!,1j\n"), "line 2: '#REF!'"),
        (table("{n},{i},", "n,I,Q\n"), "line 2 has only one"),
        (table("{i},{q}") + "0.5", "line 6 has only one"),
        (table("{i},{q}") + "1,2,3", "line 6 has 3 values"),
        (table("{i},{q}") + "1e999,2", "line 6.*infinite"),
        (table("{n},{i},{q}", "n,I,Q\n") + "Mean,1,2", "line 7: 'Mean'"),
        (table("{t} s,{i},{q}", "t,I,Q\n") + "Total,1,2", "line 7: 'Total'"),
        (BURST.tobytes(), "--format"),
    ],
)
def test_what_is_ambiguous_or_damaged_is_named(read_text, content, cause):
    with pytest.raises(RecordingError, match=cause):
        read_text(content)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (table("{n},{i},{q}", "n,I,Q\n").replace("\n4,", "\n9,"), "jumps at line 6"),
        (table("{i},{q}") + "End of capture\n", "line 6"),
        (table("{i},{q}", "rate,8000\n"), "taken for a title"),
    ],
)
def test_what_is_doubtful_is_read_with_a_warning(read_text, content, cause):
    with pytest.warns(RecordingWarning, match=cause):
        np.testing.assert_array_equal(read_text(content).received, BURST)


def test_fuzzed_text_gives_samples_or_a_reason(read_text):
    random = np.random.default_rng(0)
    seeds = [layout.encode() for layout in LAYOUTS.values()]
    pieces = [*(bytes([byte]) for byte in b",;\t \n\r\"'#.-+eij09()\0\xff"), b"nan", b"1e999", b""]
    outcomes = set()
    for _ in range(1500):
        content = bytearray(seeds[random.integers(len(seeds))])
        for _ in range(random.integers(1, 6)):
            start = random.integers(len(content) + 1)
            end = start + random.choice([0, 1, 3, 40])
            content[start:end] = pieces[random.integers(len(pieces))]
        try:
            with warnings.catch_warnings(action="ignore", category=RecordingWarning):
                assert not np.isinf(read_text(bytes(content)).received).any()
            outcomes.add("read")
        except RecordingError as error:
            # A cause would be a crash that `read` has merely wrapped.
            assert error.__cause__ is None or isinstance(error.__cause__, UnicodeError), content
            outcomes.add("refused")
    assert outcomes == {"read", "refused"}


def test_gzipped_text_is_read_and_written_and_its_damage_and_size_are_named(tmp_path, monkeypatch):
    path, packed = tmp_path / "burst.CSV.gz", gzip.compress(table("{i};{q}", "I;Q\n", ",").encode())
    path.write_bytes(packed)
    np.testing.assert_array_equal(read(path).received, BURST)
    path.write_bytes(packed[:-12])
    with pytest.raises(RecordingError, match="damaged"):
        read(path)
    write(path, np.tile(BURST, 1000))
    np.testing.assert_array_equal(read(path).received[-5:], BURST)
    monkeypatch.setattr("carrierzoo.recordings.limits.MAX_TEXT_BYTES", 10_000)
    with pytest.raises(RecordingError, match="unpacks to over the limit"):
        read(path)
