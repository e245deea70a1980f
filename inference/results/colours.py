"""A method's colour, which is the same in every plot."""

import colorsys
import hashlib

# Okabe and Ito's palette for the colour-blind, with a purple and a brown.
_FIXED = {
    "best": "#009e73",
    "genie": "#000000",
    "exact": "#7f3c8d",
    "smc": "#d55e00",
    "guided": "#cc79a7",
    "mixture-kalman": "#56b4e9",
    "paper": "#e69f00",
    "nuts": "#0072b2",
    "pmmh": "#8c6d31",
}
# Any salt would do. Under this one, the methods that share a figure of a paper lie well apart.
_SALT = 1315


def colour_of(method_name: str) -> str:
    """As "#rrggbb". It depends on the name alone, and not on what else is in the plot.

    >>> colour_of("best"), colour_of("mine") == colour_of("mine")
    ('#009e73', True)
    """
    if method_name in _FIXED:
        return _FIXED[method_name]
    hue, lightness = hashlib.sha256(f"{_SALT}{method_name}".encode()).digest()[:2]
    parts = colorsys.hls_to_rgb(hue / 256, 0.28 + 0.27 * lightness / 256, 0.7)
    return "#" + "".join(f"{round(255 * part):02x}" for part in parts)
