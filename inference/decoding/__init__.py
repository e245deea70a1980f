"""Soft decoders for the codes of `models`. They know nothing of a link."""

from .interface import Decoded, checked_code, decode, encode
