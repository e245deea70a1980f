"""The one switch for the shortcuts that lean on XLA's habits."""

import os


def plain_jax() -> bool:
    """Whether CARRIERZOO_PLAIN_JAX is set, to anything but 0.

    Code that is compiled from then on draws with `jax.random` in full precision, takes sines
    and complex exponentials as they are, and leaves the layout of a filter's loop to XLA.
    """
    return os.environ.get("CARRIERZOO_PLAIN_JAX", "0") not in ("", "0")
