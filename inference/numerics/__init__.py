"""Arithmetic on arrays: Kalman algebra, weights, resampling and noise.

Nothing here knows of NumPyro, of sites or of models, so each piece is tested against a formula.
"""

from . import annealing, genealogy, kalman
from .circular import centre_of, fold, real_columns
from .compiling import (
    Kept,
    batched,
    compiled_loop,
    compiled_probe,
    equations,
    in_few_kernels,
    padded_length,
    quickly_compiled,
)
from .hamiltonian import MAX_SIZE, Hamiltonian
from .kalman import Affine, Belief
from .noise import once, quick_fold_in, quick_key, quick_normal, quick_split, truncated_normal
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
from .phasor import phasor, with_quick_phasors
from .resampling import at_positions, multinomial, residual, stratified, systematic
from .schmidt import Bank, Partition, narrowed, predict, solve
from .staging import Staged, by_count, host_key, host_random
from .switch import plain_jax
from .threads import in_threads, lend_tracing, meanwhile, reclaim_tracing
from .weights import (
    categorical,
    choose,
    effective_size,
    largest_power,
    normalise,
    reweight,
    survival,
)

__all__ = [
    "Affine",
    "Bank",
    "Belief",
    "Hamiltonian",
    "Kept",
    "MAX_SIZE",
    "Partition",
    "Staged",
    "annealing",
    "as_real",
    "at_positions",
    "batched",
    "by_count",
    "categorical",
    "centre_of",
    "choose",
    "compiled_loop",
    "compiled_probe",
    "effective_size",
    "equations",
    "fold",
    "genealogy",
    "host_key",
    "host_random",
    "in_few_kernels",
    "in_threads",
    "is_complex",
    "kalman",
    "largest_power",
    "lend_tracing",
    "meanwhile",
    "multinomial",
    "narrowed",
    "normalise",
    "on_host",
    "once",
    "pack",
    "padded_length",
    "phasor",
    "plain_jax",
    "predict",
    "put",
    "quick_fold_in",
    "quick_key",
    "quick_normal",
    "quick_split",
    "quickly_compiled",
    "real_columns",
    "real_shape",
    "real_size",
    "reclaim_tracing",
    "residual",
    "reweight",
    "select",
    "solve",
    "split",
    "stratified",
    "survival",
    "systematic",
    "take",
    "take_cells",
    "truncated_normal",
    "unpack",
    "with_quick_phasors",
]
