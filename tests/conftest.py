import os
from pathlib import Path

import jax
import pytest

jax.config.update("jax_enable_x64", True)


@pytest.fixture(scope="session")
def shared():
    """The folder that holds `recordings/` and `cases/`, which are no part of the project."""
    folder = os.environ.get("CARRIERZOO_SHARED")
    if not folder:
        pytest.skip("set CARRIERZOO_SHARED to the folder that holds recordings/ and cases/")
    return Path(folder)
