"""One step of the block receiver.

Its loop is in `rounds`: a Gaussian solve over the continuous unknowns, then the soft `detector`, which
starts from the `rivals`. `stages` reads the declaration, and `groups` and `clusters` find its structure
in a `burst`. `solvers` use that to take the symbols out of a step, and `chain` is the Kalman algebra.
"""

from .burst import BOUND, RUNGS, BlockBurst, BlockSurvey, TooLong
from .chain import LinearMap, Message, NoiseGivenState, RootGaussian, root_of
from .detector import Factors, Soft, draw, equalized
from .groups import Regrouped
from .rounds import Guess, Round, Rounds
from .solvers import Elimination
