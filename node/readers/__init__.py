"""Readers that turn a file or a pipe into timed blocks of samples."""

from sensemble.node.readers.opening import open_stream, reading_of
from sensemble.scenario.formats import FORMATS

__all__ = ["FORMATS", "open_stream", "reading_of"]
