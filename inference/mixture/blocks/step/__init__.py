"""One step of the block receiver.

Its loop is in `rounds`: a Gaussian `solution` over the continuous unknowns, then the soft `detector`, which
starts from the `rivals`. `stages` and `survey` read the declaration, and `groups` and `clusters` find its
structure in a `burst`. `solvers` and `elimination` take the symbols out, and `chain` is the Kalman algebra.
"""

from .burst import BlockBurst, TooLong
from .chain import LinearMap, Message, NoiseGivenState, RootGaussian, root_of, with_later
from .detector import Factors, Soft, draw, equalized
from .elimination import Elimination
from .groups import OBSERVATIONS, Regrouped
from .rounds import Rounds
from .solution import Guess, Round
from .survey import BOUND, RUNGS, BlockSurvey
