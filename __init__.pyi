from . import (
    comparisons as comparisons,
    inference as inference,
    models as models,
    recordings as recordings,
)
from .comparisons import (
    Comparison as Comparison,
    Method as Method,
    calibrate as calibrate,
    check_fit as check_fit,
    compare as compare,
    fit as fit,
    marginal_log_likelihood as marginal_log_likelihood,
    rank_models as rank_models,
    reproduce as reproduce,
    sweep as sweep,
)
from .inference import (
    PMMH as PMMH,
    SMC as SMC,
    CramerRao as CramerRao,
    FilterError as FilterError,
    FilterWarning as FilterWarning,
    Grid as Grid,
    GridReference as GridReference,
    GuidedSMC as GuidedSMC,
    MixtureKalman as MixtureKalman,
    NUTSReference as NUTSReference,
    ProgramError as ProgramError,
    configure as configure,
)
from .inference.receivers import (
    Best as Best,
    decode as decode,
    estimate as estimate,
    plot as plot,
    simulate as simulate,
)
