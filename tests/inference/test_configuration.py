import os
import subprocess
import sys

import pytest

from carrierzoo.inference import configure

PROGRAM = """
import os, sys
import jax, jax.numpy as jnp
from carrierzoo.inference import configure, receivers

assert jnp.ones(2).dtype == "float32" and jax.config.jax_compilation_cache_dir is None
configure(sys.argv[1])
assert jax.jit(jnp.cumsum)(jnp.ones(2)).dtype == "float64"
assert any("cumsum" in name for name in os.listdir(sys.argv[1] + "/carrierzoo"))
"""


def test_importing_changes_nothing_and_the_call_does_even_after_a_first_computation(tmp_path):
    plain = {name: value for name, value in os.environ.items() if not name.startswith("JAX_")}
    subprocess.run([sys.executable, "-c", PROGRAM, tmp_path / "new"], env=plain, check=True)


def test_a_named_folder_that_cannot_be_made_is_an_error(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(OSError, match="file"):
        configure(tmp_path / "file" / "cache")
