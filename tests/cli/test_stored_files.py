"""Files that users have stored keep their meaning."""

from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from click.testing import CliRunner

from carrierzoo.cli import main

FIXTURES = Path(__file__).parents[1] / "fixtures"


def estimated(recording, out):
    words = ["estimate", "blind-cfo", str(recording), "--method", "mth-power", "--out", str(out)]
    assert CliRunner().invoke(main, words, catch_exceptions=False).exit_code == 0
    return out


@pytest.mark.parametrize("suffix", [".npz", ".mat"])
def test_a_version_1_recording_gives_its_version_1_result(tmp_path, suffix):
    today = np.load(estimated(FIXTURES / f"recording-v1{suffix}", tmp_path / "result.npz"))
    for name, stored in np.load(FIXTURES / "estimate-v1.npz").items():
        np.testing.assert_allclose(today[name], stored, atol=1e-9)


def test_a_version_1_netcdf_result_has_todays_form(tmp_path):
    paths = (
        FIXTURES / "estimate-v1.nc",
        estimated(FIXTURES / "recording-v1.npz", tmp_path / "result.nc"),
    )
    stored, today = (xr.load_dataset(path, group="estimate", engine="h5netcdf") for path in paths)
    assert stored.attrs["format_version"] == 1
    xr.testing.assert_allclose(today[list(stored)], stored, atol=1e-9)


def test_a_spreadsheets_csv_gives_the_same_symbols(tmp_path):
    received = np.load(FIXTURES / "recording-v1.npz")["received"]
    rows = [f"{sample.imag:.6f};{sample.real:.6f}".replace(".", ",") for sample in received]
    (tmp_path / "burst.csv").write_bytes("\r\n".join(["A burst", "q;I", *rows]).encode("utf-16"))
    symbols = np.load(estimated(tmp_path / "burst.csv", tmp_path / "result.npz"))["symbols"]
    np.testing.assert_array_equal(symbols, np.load(FIXTURES / "estimate-v1.npz")["symbols"])
