"""The filter for steps with too many outcomes to try, such as an OFDM symbol.

`propagation` stands a Gaussian factor in for each symbol. `rounds` and `screening` refit those for each
hypothesis of the `bank`, and `receiver` keeps the hypotheses that stay plausible. `smoother` refits
the factors under the smoothed Gaussian.
"""

from .receiver import BlockReceiver
