"""Where a recording's samples lie, and how to read them a chunk at a time."""

from __future__ import annotations

import lzma
import re
import tarfile
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

import numpy as np

from phy.waveform import Samples
from testbed.errors import InputError

CHUNK_SAMPLES = 1 << 17
DAMAGE = (OSError, EOFError, tarfile.TarError, zipfile.BadZipFile, zlib.error, lzma.LZMAError)


def component_type(datatype: str) -> np.dtype[Any]:
    """The type of an I or Q value, from a SigMF name such as ci16_le."""
    match = re.fullmatch(r"c(f32|f64|[iu](?:8|16|32))(_le|_be)?", datatype)
    if not match:
        raise InputError(
            f"samples of type {datatype!r} cannot be read: record complex ones, such as ci16_le or cf32_le"
        )
    return np.dtype(f"{'>' if match[2] == '_be' else '<'}{match[1][0]}{int(match[1][1:]) // 8}")


@contextmanager
def open_member(path: Path, member: str | None) -> Iterator[IO[bytes]]:
    """Open `path`, or the file `member` inside that archive, without unpacking it."""
    try:
        if member is None:
            with path.open("rb") as file:
                yield file
        elif path.suffix.lower() == ".zip":
            with zipfile.ZipFile(path) as zipped, zipped.open(member) as file:
                yield file
        else:
            with tarfile.open(path) as archive:
                if (inner := archive.extractfile(member)) is None:
                    raise tarfile.ReadError(f"{member} is not a file")
                yield inner
    except DAMAGE as error:
        raise InputError(f"{path} cannot be read ({error}): check the file, or copy it again") from error


@dataclass(frozen=True)
class Recording:
    """Interleaved I and Q values in a file."""

    path: Path
    datatype: str  # as SigMF names it
    sample_rate_hz: float
    size_bytes: int  # of the samples alone
    member: str | None = None  # the file within an archive
    skipped_bytes: int = 0
    channels: int = 1  # only the first is read
    notes: tuple[str, ...] = ()

    @property
    def sample_bytes(self) -> int:
        return 2 * self.channels * component_type(self.datatype).itemsize

    @property
    def samples(self) -> int:
        return self.size_bytes // self.sample_bytes

    def chunks(self, chunk_samples: int = CHUNK_SAMPLES) -> Iterator[Samples]:
        """The samples in order. Integers are scaled so that full scale is 1."""
        kind, step = component_type(self.datatype), self.sample_bytes
        with open_member(self.path, self.member) as file:
            file.seek(self.skipped_bytes)
            for first in range(0, self.samples, chunk_samples):
                count = min(chunk_samples, self.samples - first)
                data = file.read(count * step)
                if len(data) < count * step:
                    raise EOFError("it ends early")
                with np.errstate(over="ignore", invalid="ignore"):
                    values = np.frombuffer(data, kind).reshape(count, -1)[:, :2].astype(np.float32, order="C")
                if kind.kind != "f":
                    values *= np.float32(2.0 ** (1 - 8 * kind.itemsize))
                    values -= np.float32(kind.kind == "u")
                yield values.view(np.complex64).reshape(-1)
