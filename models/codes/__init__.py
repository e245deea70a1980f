"""Channel codes: what a transmitter needs of them. Their decoders are in `inference/decoding`."""

from .convolutional import ConvolutionalCode
from .interleaving import Interleaved
from .ldpc import LDPC
from .protocol import Code, checked_bits

__all__ = ["LDPC", "Code", "ConvolutionalCode", "Interleaved", "checked_bits"]
