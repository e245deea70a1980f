"""Files of named arrays: .npy, .npz and both kinds of .mat."""

import tracemalloc

import h5py
import numpy as np
import pytest
from scipy.io import savemat

from carrierzoo.recordings import RecordingError, RecordingWarning, read

pytestmark = pytest.mark.filterwarnings("error")

BURST = np.array([1 + 2j, 3 - 4j, -5 + 6j, 7j])


def save_v73(path, entries):
    """Lay out HDF5 as MATLAB does: axes reversed, complex as a pair, and text as UTF-16."""
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in entries.items():
            if isinstance(value, str):
                stored, kind = np.array([[ord(letter)] for letter in value], "u2"), "char"
            else:
                stored, kind = np.ascontiguousarray(np.atleast_2d(value).T) * 1.0, "double"
                if np.iscomplexobj(stored):
                    stored = stored.view([("real", "f8"), ("imag", "f8")])
            file.create_dataset(name, data=stored).attrs["MATLAB_class"] = np.bytes_(kind)


SAVERS = {
    "npz": lambda path, entries: np.savez(path, **entries),
    "compressed.npz": lambda path, entries: np.savez_compressed(path, **entries),
    "v5.mat": savemat,
    "v7.mat": lambda path, entries: savemat(path, entries, do_compression=True),
    "v73.mat": save_v73,
}


@pytest.fixture(params=SAVERS)
def saved(request, tmp_path):
    def saved(**entries):
        path = tmp_path / f"burst.{request.param}"
        SAVERS[request.param](path, entries)
        return path

    return saved


def test_received_and_its_settings(saved):
    blocks = np.arange(24).reshape(2, 3, 4) * 1j
    path = saved(received=blocks, pilots=BURST, constellation="qpsk", max_cfo=0.5, sample_rate=1e6)
    recording = read(path)
    np.testing.assert_array_equal(recording.received, blocks, strict=True)
    np.testing.assert_equal(
        recording.settings, {"pilots": BURST, "constellation": "qpsk", "max_cfo": 0.5}
    )
    assert (recording.sample_rate, recording.sources) == (1e6, (path,))
    part = read(path, channel=1, samples=slice(1, -1)).received
    np.testing.assert_array_equal(part, blocks[1, :, 1:-1])


def test_a_lone_complex_variable_is_the_signal(saved):
    np.testing.assert_array_equal(read(saved(rx=BURST, t=np.arange(4), gain=1j)).received, BURST)


def test_several_candidates_need_a_choice(saved):
    path = saved(rx=BURST, tx=2 * BURST, i=BURST.imag, q=BURST.real)
    np.testing.assert_array_equal(read(path, variable="tx").received, 2 * BURST)
    np.testing.assert_array_equal(read(path, variable="q,i").received, BURST)
    with pytest.raises(RecordingError, match="'rx', 'tx'.*--variable"):
        read(path)
    with pytest.raises(RecordingError, match="did you mean 'rx'"):
        read(path, variable="rx1")


def test_format_versions(saved):
    assert read(saved(received=BURST, format_version=1)).settings == {}
    with pytest.raises(RecordingError, match="format_version 2"):
        read(saved(received=BURST, format_version=2))


def test_nan_passes_and_infinity_does_not(saved):
    assert np.isnan(read(saved(received=np.array([1, np.nan]))).received).tolist() == [False, True]
    with pytest.raises(RecordingError, match="sample 1 is infinite"):
        read(saved(received=np.array([1, np.inf])))


@pytest.mark.parametrize("saver", ["v5.mat", "v73.mat"])
@pytest.mark.parametrize("shape", [(1, 4), (4, 1)])
def test_matlab_rows_columns_and_whole_doubles(tmp_path, saver, shape):
    positions = np.array([0.0, 2, 4, 6]).reshape(shape)
    SAVERS[saver](tmp_path / "x.mat", {"rx": BURST.reshape(shape), "at": positions, "n": 8.0})
    recording = read(tmp_path / "x.mat", samples=slice(1, 3))
    np.testing.assert_array_equal(recording.received, BURST[1:3], strict=True)
    np.testing.assert_array_equal(recording.settings["at"], np.int64([0, 2, 4, 6]), strict=True)
    assert type(recording.settings["n"]) is int


def test_a_matlab_struct_is_left_out_aloud(tmp_path):
    savemat(tmp_path / "x.mat", {"rx": BURST, "config": {"gain": 2}})
    with pytest.warns(RecordingWarning, match="'config'.*struct"):
        assert read(tmp_path / "x.mat").settings == {}


def test_a_double_quoted_matlab_string_does_not_spoil_the_file(tmp_path):
    def element(kind, content):
        return np.uint32([kind, len(content)]).tobytes() + content + bytes(-len(content) % 8)

    # An object is a matrix (14) of the opaque class (17): three names and a reference, no shape.
    names = b"".join(element(1, name) for name in (b"constellation", b"MCOS", b"string"))
    flags = element(6, np.uint32([17, 0]).tobytes())
    savemat(tmp_path / "x.mat", {"rx": BURST})
    with (tmp_path / "x.mat").open("ab") as file:
        file.write(element(14, flags + names + element(14, b"")))
    with pytest.warns(RecordingWarning, match="single quotes"):
        np.testing.assert_array_equal(read(tmp_path / "x.mat").received, BURST)


def test_an_unknown_matlab_element_type_does_not_crash_the_process(tmp_path):
    path = tmp_path / "x.mat"
    savemat(path, {"rx": BURST})
    doubles, unknown = (np.uint32([kind, 32]).tobytes() for kind in (9, 200))
    path.write_bytes(path.read_bytes().replace(doubles, unknown))
    with pytest.raises(RecordingError, match="do not fit together"):
        read(path)


def test_nothing_is_unpickled(tmp_path):
    class Marker:
        def __reduce__(self):
            return (tmp_path / "unpickled").touch, ()

    objects = np.array([Marker()])
    np.save(tmp_path / "x.npy", objects)
    np.savez(tmp_path / "x.npz", received=objects)
    for name in ("x.npy", "x.npz"):
        with pytest.raises(RecordingError, match="pickled"):
            read(tmp_path / name)
    np.savez(tmp_path / "x.npz", received=BURST, notes=objects)
    with pytest.warns(RecordingWarning, match="'notes'.*pickled"):
        read(tmp_path / "x.npz")
    assert not (tmp_path / "unpickled").exists()


def test_a_large_npz_is_read_in_part(tmp_path):
    received = np.zeros(2**22 + 4, complex)
    received[-4:] = BURST
    np.savez(tmp_path / "x.npz", max_cfo=0.5, received=received)
    tracemalloc.start()
    part = read(tmp_path / "x.npz", samples=slice(-4, None)).received
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    np.testing.assert_array_equal(part, BURST)
    assert peak < received.nbytes / 20


def test_a_tiny_file_that_declares_a_huge_array(tmp_path):
    with h5py.File(tmp_path / "x.mat", "w") as file:
        file.create_dataset("rx", (1, 2**36), "f8", chunks=True).attrs["MATLAB_class"] = "double"
    with pytest.raises(RecordingError, match="unpack to"):
        read(tmp_path / "x.mat")


def test_a_wifi_packet(shared):
    recording = read(shared / "recordings/wifi/qpsk.npz")
    assert (recording.received.shape, recording.received.dtype) == ((24, 80), np.complex128)
    assert recording.settings["prefix_length"] == 16


@pytest.mark.parametrize("suffix", ["npz", "mat"])
def test_several_arrays_are_antennas(tmp_path, suffix):
    path, arrays = (
        tmp_path / f"array.{suffix}",
        {"a": BURST, "b": 2 * BURST, "c": -BURST, "x": BURST.real},
    )
    np.savez(path, **arrays) if suffix == "npz" else savemat(path, arrays)
    found = read(path, variable="c, a,b", samples=slice(1, None))
    np.testing.assert_array_equal(found.received, BURST[1:, None] * [-1, 1, 2])
    assert read(path, variable="a,b").received.shape == (4, 2) and list(found.settings) == ["x"]
    with pytest.raises(RecordingError, match="real to serve as I and Q, or all complex"):
        read(path, variable="a,x")
