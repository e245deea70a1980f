import csv

import jax
import pytest

from carrierzoo.comparisons import reproduce


@pytest.fixture
def reproduced(tmp_path):
    """Runs `reproduce`, checks that it drew these figures, and gives the rows of claims.csv."""

    def run(name, figures):
        paths = reproduce(name, jax.random.key(0), tmp_path)
        pictures = {path.name for path in paths if path.suffix == ".png" and path.stat().st_size}
        assert pictures == {f"figure-{number}.png" for number in figures}
        with (tmp_path / "claims.csv").open(encoding="utf-8") as file:
            return list(csv.DictReader(file))

    return run
