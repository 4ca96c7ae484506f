"""Readers that turn files, pipes and arrays into timed blocks of samples."""

from sensemble.node.readers.opening import open_channels, open_stream, reading_of
from sensemble.scenario.formats import FORMATS

__all__ = ["FORMATS", "open_channels", "open_stream", "reading_of"]
