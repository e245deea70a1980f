"""Arithmetic on arrays: one Kalman filter, smoother, linearisation and trellis; weights and resampling.

Nothing here knows of NumPyro, of sites or of models, so each piece is tested against a formula.
"""

from . import annealing, bcjr, genealogy, kalman, smoothing
from .circular import centre_of, fold, real_columns
from .hamiltonian import MAX_SIZE, Hamiltonian
from .kalman import Belief
from .linearising import Affine, linearise
from .matrices import invert_lower, square_root, whitener
from .metric import BandMetric
from .packing import (
    as_real,
    is_complex,
    on_host,
    pack,
    put,
    real_shape,
    real_size,
    select,
    split,
    take,
    take_cells,
    unpack,
)
from .random import host_key, host_random, in_parts
from .resampling import at_positions, multinomial, residual, stratified, systematic
from .smoothing import Conditional, LinearStep, Quadratic
from .weights import (
    categorical,
    choose,
    effective_share,
    effective_size,
    largest_power,
    normalise,
    pareto_k,
    reweight,
    survival,
)
