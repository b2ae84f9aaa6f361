"""MessagePack with numpy arrays, for messages and stored slots. docs/formats.md has the layout."""

from __future__ import annotations

import struct
from typing import TYPE_CHECKING, Any

import numpy as np
from msgspec import msgpack

if TYPE_CHECKING:
    from numpy.typing import NDArray

    Array = NDArray[Any]
else:
    Array = np.ndarray  # msgspec needs the bare class

_EXTENSION = 1
_DTYPES = tuple(np.dtype(name) for name in ("?", "u1", "<i2", "<i8", "<f4", "<f8", "<c8", "<c16"))
_CODES = {dtype: code for code, dtype in enumerate(_DTYPES)}


def _pack_array(value: object) -> object:
    if isinstance(value, np.generic):
        return value.item()
    if not isinstance(value, np.ndarray):
        raise NotImplementedError(type(value))
    array = value if value.dtype in _CODES else value.astype("<i8", casting="safe")
    head = struct.pack(f"<BB{array.ndim}I", _CODES[array.dtype], array.ndim, *array.shape)
    return msgpack.Ext(_EXTENSION, head + array.tobytes())


def _unpack_array(code: int, data: memoryview) -> Array:
    if code != _EXTENSION or len(data) < 2 or data[0] >= len(_DTYPES) or not 1 <= data[1] <= 2:
        raise ValueError("not an array")
    start = 2 + 4 * data[1]
    if len(data) < start:
        raise ValueError("a cut-off array")
    shape = struct.unpack_from(f"<{data[1]}I", data, 2)
    # The copy is aligned and writable, which is what the compiled kernels are specialised for.
    return np.frombuffer(data[start:], _DTYPES[data[0]]).reshape(shape).copy()


def _only_arrays(_: type, value: object) -> object:
    if not isinstance(value, np.ndarray):
        raise TypeError("expected an array")
    return value


def pack(value: object) -> bytes:
    """Encode structs, plain data and arrays of one or two dimensions."""
    return msgpack.encode(value, enc_hook=_pack_array)


def unpacker(kind: Any) -> msgpack.Decoder[Any]:
    """Return a decoder for `kind`. Its `decode` raises ValueError on anything else."""
    return msgpack.Decoder(kind, ext_hook=_unpack_array, dec_hook=_only_arrays)
