"""Runs work in chunks: here, in other processes or on a cluster.

Finished chunks are stored under the identity of their work, so that a run resumes, and never
mixes with another.
"""

from .chunks import Chunk
from .executor import Executor, execution
from .identity import describe, fingerprint, model_identity
from .simulation import draw_batch, simulate_batch, simulate_coded_batch
from .store import FORMAT_VERSION, load_dataset, save_figure, save_text, versions
