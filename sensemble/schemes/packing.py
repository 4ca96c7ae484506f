"""Cell numbers packed at L bits each, most significant bit first, padded with zeros at the end."""

import numpy as np

from sensemble.decision.quantizer import Cells


def pack_cells(cells: Cells, bits: int) -> bytes:
    stream = np.empty((len(cells), bits), np.uint8)
    for place in range(bits):
        stream[:, place] = cells & (1 << bits - 1 - place)
    return np.packbits(stream).tobytes()


def unpack_cells(payload: bytes, bits: int, windows: int) -> Cells | None:
    """None if the payload has the wrong length."""
    if len(payload) != (windows * bits + 7) // 8:
        return None
    stream = np.unpackbits(np.frombuffer(payload, np.uint8), count=windows * bits)
    cells = stream[::bits]
    for place in range(1, bits):
        cells = cells + cells + stream[place::bits]
    return cells
