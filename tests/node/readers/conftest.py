from types import SimpleNamespace

import numpy as np
import pytest

from sensemble.node.readers import open_stream
from sensemble.recording import Recording


@pytest.fixture
def read():
    """Read a file twice, check what every stream promises, and fill its gaps with NaN."""

    def whole(path, **options):
        warnings = []
        stream = open_stream(Recording(str(path), **options), warnings.append)
        chunks = list(stream.chunks())
        assert [chunk.index for chunk in stream.chunks()] == [chunk.index for chunk in chunks]
        stream.close()
        assert len(set(warnings)) == len(warnings)
        parts, end = [], 0
        for chunk in chunks:
            assert chunk.index >= end
            assert 0 < len(chunk.samples) <= 2**18
            assert np.iscomplexobj(chunk.samples) == stream.is_complex
            parts += [np.full(chunk.index - end, np.nan, np.float32), chunk.samples]
            end = chunk.index + len(chunk.samples)
        return SimpleNamespace(
            samples=np.concatenate(parts),
            rate=stream.sample_rate,
            start=stream.start,
            absolute=stream.absolute,
            metadata=stream.metadata,
            warnings="\n".join(warnings),
        )

    return whole
