"""Files as radios and sound cards write them, built here byte by byte or by libsndfile."""

import io
import json
import struct
import tarfile
import tracemalloc
import warnings
import zlib

import numpy as np
import pytest
import soundfile

from carrierzoo.recordings import RecordingError, RecordingWarning, open_capture, read, write

pytestmark = pytest.mark.filterwarnings("error")

CODES = np.random.default_rng(0).integers(-8000, 8000, (96, 2)).astype("<i2")
PCM = CODES.tobytes()
IQ = CODES @ [1, 1j] / 32768
FLOATS = IQ.astype("<c8").tobytes()
AUDIO = np.random.default_rng(1).integers(-8000, 8000, 240_000) / 32768


def chunk(name, body, size=None):
    return name + struct.pack("<I", len(body) if size is None else size) + body


FORMAT = chunk(b"fmt ", struct.pack("<HHIIHH", 1, 2, 8000, 32000, 4, 16))
TAGS = chunk(b"LIST", b"INFO" + chunk(b"ISFT", b"sdr\0"))


def wav(body, size=None):
    return chunk(b"RIFF", b"WAVE" + FORMAT + body, size)


def kiwi(blocks=range(6)):
    """Six blocks of 2 ms, stamped with these numbers, around the end of a GPS week."""
    stamps = [
        divmod((604_800 * 10**9 + (n - 4) * 2_000_000) % (604_800 * 10**9), 10**9) for n in blocks
    ]
    return wav(
        b"".join(
            chunk(b"kiwi", struct.pack("<2xII", *stamp)) + chunk(b"data", PCM[64 * n :][:64])
            for n, stamp in enumerate(stamps)
        )
    )


def sdriq(bits, body=None):
    header = struct.pack("<IQQII", 8000, 435_000_000, 1_700_000_000_000, bits, 0)
    body = body or (PCM if bits == 16 else (CODES.astype("<i4") * 256).tobytes())
    return header + struct.pack("<I", zlib.crc32(header)) + body


def segment(body, time=0.0, length=None, rate=8000.0, hertz=435e6, second=1_700_000_000):
    """One of GNU Radio's, with an extra dictionary that holds the frequency."""

    def dictionary(**values):
        entries = (b"\x09\7\2\0" + bytes([len(k)]) + k.encode() + v for k, v in values.items())
        return b"".join(entries) + b"\6"

    extras = dictionary(burst=b"\0", **{"rx_freq": struct.pack(">Bd", 4, hertz)} if hertz else {})
    header = dictionary(
        bytes=struct.pack(">BQ", 11, len(body) if length is None else length),
        strt=struct.pack(">BQ", 11, 149 + len(extras)),
        cplx=b"\0",
        type=struct.pack(">Bi", 3, 5),
        size=struct.pack(">Bi", 3, 8),
        rx_time=struct.pack(">BIBQBd", 12, 2, 11, second, 4, time),
        rx_rate=struct.pack(">Bd", 4, rate),
        version=struct.pack(">Bi", 3, 0),
    )
    return header + extras + body


def segments(*times, **options):
    """FLOATS in equal segments, which begin at these milliseconds."""
    size = len(FLOATS) // len(times)
    return [segment(FLOATS[size * n :][:size], t / 1e3, **options) for n, t in enumerate(times)]


def iq_tar(body, **fields):
    fields = {"Samples": 96, "Clock": 8000, "Format": "complex", "DataFilename": "a.bin"} | fields
    text = "".join(f"<{name}>{value}</{name}>" for name, value in fields.items())
    description = f"<RS_IQ_TAR_FileFormat>{text}</RS_IQ_TAR_FileFormat>".encode()
    content = io.BytesIO()
    with tarfile.open(fileobj=content, mode="w") as archive:
        for name, data in (("a.xml", description), ("a.bin", body)):
            member = tarfile.TarInfo(name)
            member.size = len(data)
            archive.addfile(member, io.BytesIO(data))
    return content.getvalue()[: 1536 + len(body) + 1024]


def encoded(samples, format, subtype=None, **options):
    content = io.BytesIO()
    tracks = samples.size // len(samples)
    with soundfile.SoundFile(content, "w", 8000, tracks, subtype, format=format, **options) as file:
        for start in range(0, len(samples), 8000):
            file.write(samples[start : start + 8000])
    return content.getvalue()


WHOLE = {
    "tagged.wav": wav(chunk(b"auxi", bytes(5)) + b"\0" + chunk(b"data", PCM) + TAGS),
    "unpadded.wav": wav(chunk(b"note", b"odd") + chunk(b"data", PCM) + chunk(b"mine", bytes(6))),
    "id3.wav": wav(chunk(b"data", PCM)) + b"TAG" + bytes(125),
    "short riff.wav": wav(chunk(b"data", PCM), 100),
    "long.rf64": encoded(CODES, "RF64"),
    "extensible.wav": encoded(CODES, "WAVEX", "PCM_24"),
    "big-endian.wav": encoded(CODES, "WAV", "PCM_24", endian="BIG"),
    "stereo.flac": encoded(CODES, "FLAC"),
    "16.sdriq": sdriq(16),
    "24.sdriq": sdriq(24),
    "meta.cfile": segment(FLOATS[:320]) + segment(FLOATS[320:], 0.005) + segment(b"", 0.012),
    # A tag repeats the time before it, and the sink counts on from that until the radio stamps again.
    "tagged.dat": b"".join(segments(0, 0, 3, 9)),
    "int.iq.tar": iq_tar(PCM, DataType="int16", ScalingFactor=2**-15),
    "polar.iq.tar": iq_tar(
        np.c_[abs(IQ) / 2, np.angle(IQ)].tobytes(),
        Format="polar",
        DataType="float64",
        ScalingFactor=2,
    ),
}
FLAWED = {
    "kiwi.wav": (kiwi(), "6 data chunks"),
    "dropout.wav": (
        kiwi([0, 1, 2, 3, 5, 6]),
        "6 data chunks|GPS time jumps at sample 64: by .0.002",
    ),
    "cut kiwi.wav": (kiwi() + b"kiwi\n\0\0\0ab", "6 data chunks|last 10 bytes"),
    "stale.wav": (wav(chunk(b"data", PCM, 40), 76), "counts 40 bytes"),
    "zero.wav": (wav(chunk(b"data", PCM, 0), 0), "counts 0 bytes"),
    "piped.wav": (wav(chunk(b"data", PCM, 2**32 - 1), 2**32 - 1), "pipe"),
    "cut.wav": (wav(chunk(b"data", PCM + b"ab", 800)), "cut short|incomplete sample"),
    "twice.wav": (2 * wav(chunk(b"data", PCM)), "second file"),
    "crashed.dat": (segment(FLOATS[:320]) + segment(FLOATS[320:], 0.005, 0), "never finished"),
    "overflow.dat": (segment(FLOATS[:320]) + segment(FLOATS[320:], 0.006), "sample 40: by .8 "),
    "faster.dat": (segment(FLOATS[:320]) + segment(FLOATS[320:], rate=9e3), "rate changes"),
    "masked.dat": (b"".join(segments(0, 0, 3, 10)), "sample 72: by .8 "),
    "retuned.dat": (
        segment(FLOATS[:320]) + segment(FLOATS[320:], 0.005, hertz=436e6),
        "retuned at sample 40: from 435,000,000 to 436,000,000 Hz",
    ),
    "relative.dat": (
        b"".join(segments(0, 4, 8, rate=32e3, hertz=None, second=0)),
        "states 32000 Hz, and its times advance at 8000 Hz",
    ),
    "timed.dat": (b"".join(segments(0, 8, 16)), "jumps at sample 32 and at 1 later"),
    "output.sdriq": (sdriq(16, CODES.astype("<i4").tobytes()), "lies in 32"),
    "cut.iq.tar": (iq_tar(2 * FLOATS, DataType="float32", Samples=192)[: 1536 + 768], "counts 192"),
}


@pytest.fixture
def saved(tmp_path):
    def saved(name, content):
        (tmp_path / name).write_bytes(content)
        return tmp_path / name

    return saved


@pytest.mark.parametrize("name", WHOLE)
def test_whole_files(saved, name):
    recording = read(saved(name, WHOLE[name]))
    np.testing.assert_allclose(recording.received, IQ, rtol=1e-14, strict=True)
    assert recording.sample_rate == 8000
    part = read(saved("nameless.bin", WHOLE[name]), samples=slice(30, 50))
    np.testing.assert_array_equal(part.received, recording.received[30:50])


@pytest.mark.parametrize("name", FLAWED)
def test_flawed_files_give_all_their_samples_and_say_what_is_wrong(saved, name):
    content, causes = FLAWED[name]
    with pytest.warns(RecordingWarning, match=causes) as caught:
        recording = read(saved(name, content))
    np.testing.assert_array_equal(recording.received, IQ)
    assert recording.sample_rate == 8000
    assert len(caught) == len(causes.split("|"))


@pytest.mark.parametrize("format", ["cs16", "csv"])
@pytest.mark.parametrize("name", WHOLE)
def test_a_known_header_is_not_read_as_samples_nor_is_that_advised(saved, name, format):
    with pytest.raises(RecordingError, match="give --format (wav|flac|sdriq|gnuradio|iq.tar)$"):
        read(saved(name, WHOLE[name]), format=format)


def test_samples_that_look_like_a_chunk_do_not_end_a_stale_wav(saved):
    path = saved("x.wav", wav(chunk(b"data", PCM[:40] + b"abcd\4\0\0\0" + PCM[48:], 40)))
    with pytest.warns(RecordingWarning, match="never finished"):
        np.testing.assert_array_equal(read(path).received[12:], IQ[12:])


def test_a_wav_past_4_gib_ends_before_its_tags(saved):
    path = saved("x.wav", wav(chunk(b"data", b"", len(PCM))))
    with path.open("r+b") as file:
        file.seek(44 + 2**32)  # Sparse, so it takes no room.
        file.write(PCM + TAGS)
    with pytest.warns(RecordingWarning, match="4 GiB"), open_capture(path) as capture:
        assert len(capture) == 2**30 + 96
        np.testing.assert_array_equal(capture[-96:], IQ)


@pytest.mark.parametrize("subtype", ["PCM_U8", "PCM_16", "PCM_24", "PCM_32", "FLOAT", "DOUBLE"])
def test_mono_wav_agrees_with_libsndfile(saved, subtype):
    path = saved("x.wav", encoded(AUDIO[:101], "WAV", subtype))
    np.testing.assert_array_equal(read(path).received, soundfile.read(path)[0], strict=True)


def test_mono_on_both_tracks_is_flagged(saved):
    path = saved("x.flac", encoded(np.c_[AUDIO[:100], AUDIO[:100]], "FLAC"))
    with pytest.warns(RecordingWarning, match="--real"):
        read(path)
    np.testing.assert_array_equal(read(path, real=True, channel=0).received, AUDIO[:100])


@pytest.mark.parametrize("format", ["WAV", "FLAC"])
@pytest.mark.parametrize(("side", "hiss"), [("left", 0), ("right", 1)])
def test_stereo_with_a_silent_track_is_mono(saved, format, side, hiss):
    sound = np.pad(AUDIO[:9000], (60_000, 3000))
    tracks = np.c_[sound, hiss * np.resize([1, 0, -1], len(sound)) / 32768]
    path = saved("x.bin", encoded(tracks[:, :: -1 if side == "left" else 1], format))
    with pytest.warns(RecordingWarning, match=f"the {side} track is silent"):
        np.testing.assert_array_equal(read(path).received, sound, strict=True)
    assert np.iscomplexobj(read(path, channel=0).received)


def test_a_stored_signal_on_one_axis_stays_complex(tmp_path):
    write(tmp_path / "x.wav", 1j * AUDIO[:500], sample_rate=8000)
    np.testing.assert_array_equal(read(tmp_path / "x.wav").received, 1j * AUDIO[:500])


def test_a_true_16_bit_sdriq_with_no_q_is_not_taken_for_a_widened_one(saved):
    for codes in (CODES * [1, 0], abs(CODES) * [1, 0]):
        path = saved("x.sdriq", sdriq(16, codes.astype("<i2").tobytes()))
        np.testing.assert_array_equal(read(path).received, codes[:, 0] / 32768)


DETACHED = [each[: -len(FLOATS) // 3] for each in segments(0, 4, 9)]


@pytest.mark.parametrize("name", ["x.cfile", "x.dat", "x"])
def test_detached_headers_are_found_from_either_file(saved, name):
    pair = saved(name, FLOATS), saved(f"{name}.hdr", b"".join(DETACHED))
    for path in pair:
        with pytest.warns(RecordingWarning, match="sample 64: by .8 "):
            recording = read(path)
        np.testing.assert_array_equal(recording.received, IQ)
        assert (recording.sample_rate, recording.sources) == (8000, pair)
    assert read(pair[0], format="cf32").sample_rate is None


def test_detached_headers_that_are_cut_alone_or_foreign(saved):
    saved("x.cfile.hdr", b"".join(DETACHED)[:-60])
    with pytest.warns(RecordingWarning, match="last 256 bytes, which were read too"):
        np.testing.assert_array_equal(read(saved("x.cfile", FLOATS)).received, IQ)
    saved("x.cfile.hdr", b"ENVI\nsamples = 96\n")
    np.testing.assert_array_equal(read(saved("x.cfile", FLOATS)).received, IQ)
    for name in ("alone.dat.hdr", "renamed.dat"):
        with pytest.raises(RecordingError, match="detached headers"):
            read(saved(name, b"".join(DETACHED)))


def test_the_channels_of_an_iq_tar(saved):
    both, fields = np.array([-IQ, IQ], "<c8"), {"DataType": "float32", "NumberOfChannels": 2}
    path = saved("x.iq.tar", iq_tar(both.T.tobytes(), **fields))
    np.testing.assert_array_equal(read(path, channel=1).received, IQ)
    path = saved("x.iq.tar", iq_tar(both.tobytes(), Name="Python iq.tar Writer", **fields))
    with pytest.warns(RecordingWarning, match="one after another"):
        np.testing.assert_array_equal(read(path, channel=1).received, IQ)


def test_the_rate_in_a_name_or_beside_a_capture(saved):
    gqrx = read(saved("gqrx_20240102_030405_437000000_1800000_fc.raw", FLOATS))
    notes = saved("BBD_0001.TXT", b"center_frequency=437000000\r\nsample_rate=500000\r\n")
    portapack = read(saved("BBD_0001.C16", PCM))
    assert (gqrx.sample_rate, portapack.sample_rate) == (1.8e6, 5e5)
    assert notes in portapack.sources
    np.testing.assert_array_equal([gqrx.received, portapack.received], [IQ, IQ])


def test_a_format_against_the_name_is_flagged(saved):
    with pytest.warns(RecordingWarning, match="says cf32|implausible") as caught:
        read(saved("x.c64", FLOATS), format="fc64")
    assert "says cf32" in str(caught[0].message)


@pytest.mark.parametrize("name", ["x.flac", "x.ogg", "x.sdriq", "x.iq.tar", "x.ri16"])
def test_formats_that_are_only_read(tmp_path, name):
    with pytest.raises(RecordingError, match="no format that is written"):
        write(tmp_path / name, IQ, sample_rate=8000)


@pytest.fixture(scope="module", params=[("FLAC", "PCM_16"), ("OGG", "VORBIS"), ("OGG", "OPUS")])
def compressed(request):
    """A file's bytes, and the samples that libsndfile decodes from them in one go."""
    content = encoded(AUDIO, *request.param)
    return content, soundfile.read(io.BytesIO(content))[0]


def test_ranges_of_compressed_audio(saved, compressed):
    content, expected = compressed
    with open_capture(saved("x.bin", content)) as capture:
        assert (len(capture), capture.sample_rate, capture.is_real) == (len(AUDIO), 8000, True)
        parts = [capture[start : start + 7001] for start in range(0, len(capture), 7001)]
    np.testing.assert_allclose(np.concatenate(parts), expected, atol=1e-6)


def test_compressed_audio_that_was_cut_short(saved, compressed):
    content, expected = compressed
    with pytest.warns(RecordingWarning, match="cut short"):
        received = read(saved("x.bin", content[: len(content) // 2])).received
    assert len(received) > 0.4 * len(expected)
    np.testing.assert_allclose(received, expected[: len(received)], atol=1e-6)


def test_damage_in_compressed_audio_shifts_no_sample(saved, compressed):
    content, expected = compressed
    middle = len(content) // 2
    with pytest.warns(RecordingWarning, match="damaged"):
        received = read(saved("x.bin", content[:middle] + content[middle + 100 :])).received
    kept = ~np.isnan(received)
    assert 0.8 < kept.mean() < 1 and kept[-1]
    np.testing.assert_allclose(received[kept], expected[kept], atol=1e-6)


def test_a_flac_file_from_a_pipe_states_no_length(saved):
    content = encoded(AUDIO[:10_001], "FLAC")
    with pytest.warns(RecordingWarning, match="never finished"):
        received = read(saved("x.flac", content[:22] + bytes(4) + content[26:])).received
    np.testing.assert_array_equal(received, AUDIO[:10_001])


def test_chained_ogg_is_refused(saved):
    with pytest.raises(RecordingError, match="several streams"):
        read(saved("x.ogg", encoded(AUDIO[:900], "OGG") + encoded(AUDIO[:800], "OGG")))


@pytest.mark.parametrize("suffix", ["wav", "flac", "ogg", "cf32", "sigmf-meta"])
def test_a_range_takes_no_room_for_the_rest(tmp_path, suffix):
    path = tmp_path / f"x.{suffix}"
    if suffix in ("wav", "flac", "ogg"):
        path.write_bytes(encoded(AUDIO, suffix, "FLOAT" if suffix == "wav" else None))
    else:
        write(path, AUDIO + 0.5j)
    tracemalloc.start()
    try:
        part = read(path, samples=slice(100_000, 100_500)).received
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < AUDIO.nbytes / 10
    np.testing.assert_array_equal(part, read(path).received[100_000:100_500])


@pytest.mark.parametrize("suffix", ["npy", "cf64"])
def test_a_capture_counts_from_the_start_of_its_range(tmp_path, suffix):
    write(tmp_path / f"x.{suffix}", IQ)
    with open_capture(tmp_path / f"x.{suffix}", samples=slice(10, 60), sample_rate=50) as capture:
        assert (len(capture), capture.sample_rate, capture.is_real) == (50, 50, False)
        np.testing.assert_array_equal(capture[45:99], IQ[55:60])
        with pytest.raises(RecordingError, match="none of the 50"):
            capture[50:]


def outcome(path, **options):
    try:
        with warnings.catch_warnings(action="ignore", category=RecordingWarning):
            received = read(path, **options).received
    except RecordingError as error:
        assert error.__cause__ is None, path.read_bytes()[:400]  # A crash that was merely wrapped.
        return "refused"
    assert received.size and not np.isinf(received).any()
    return "read"


def test_fuzzed_files_give_samples_or_a_reason(saved, seed=0, rounds=40):
    random = np.random.default_rng(seed)
    seeds = WHOLE | {name: content for name, (content, _) in FLAWED.items()}
    seeds["a.ogg"] = encoded(AUDIO[:3000], "OGG")
    seeds["pair.cfile.hdr"] = b"".join(DETACHED)
    seeds["mono.wav"] = wav(chunk(b"data", (CODES * [1, 0]).astype("<i2").tobytes()))
    seeds["two.iq.tar"] = iq_tar(
        FLOATS, DataType="float32", Samples=48, NumberOfChannels=2, Name="Python iq.tar Writer"
    )
    saved("pair.cfile", FLOATS)
    pieces = [b"", b"\0", b"\1", b"\x0c", b"\xff" * 4, bytes(4), b"\x7f\xf0", b"data", b"-", b"9"]
    outcomes = set()
    for name, original in [*seeds.items()] * rounds:
        content = bytearray(original)
        for _ in range(random.integers(1, 4)):
            start = random.integers(min(len(content), random.choice([50, 200, 800, 9999])) + 1)
            piece = [*pieces, random.bytes(1)][random.integers(len(pieces) + 1)]
            content[start : start + random.choice([len(piece), 9999], p=[0.9, 0.1])] = piece
        outcomes.add(outcome(saved(name, content), channel=1 if name == "two.iq.tar" else None))
    assert outcomes == {"read", "refused"}


def test_fuzzed_sigmf_metadata_gives_samples_or_a_reason(saved, seed=0, rounds=600):
    random = np.random.default_rng(seed)
    saved("x.sigmf-data", FLOATS)
    keys = "datatype num_channels offset trailing_bytes extensions sample_rate dataset sample_start"
    keys = f"{keys} sample_count global_index datetime frequency header_bytes label".split()
    values = [None, True, -1, 0, 2, 50, 2.5, 2**61, 10**400, 1e-320, float("nan"), "", "ri8", ".."]
    values += [[], [{"optional": False}], {}, "0001-01-01T00:00:00+09:00", "2024-01-01T00:00:00.5"]
    outcomes = set()
    for _ in range(rounds):
        stamp = {"core:datetime": "2024-01-01T00:00:00Z"}
        parts = [{"core:datatype": "cf32_le", "core:sample_rate": 8000}]
        parts += [{"core:sample_start": start} | stamp for start in (0, 40, 30)]
        for _ in range(random.integers(1, 8)):
            parts[random.integers(4)][f"core:{random.choice(keys)}"] = values[
                random.integers(len(values))
            ]
        metadata = {"global": parts[0], "captures": parts[1:3], "annotations": parts[3:]}
        path = saved("x.sigmf-meta", json.dumps(metadata).encode())
        outcomes |= {outcome(path), outcome(path, annotation="all")}
    assert outcomes == {"read", "refused"}
