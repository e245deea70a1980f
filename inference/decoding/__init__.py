"""Soft decoders for the codes of `models`. They know nothing of a link."""

from .interface import Decoding, checked_code, decode, encode
