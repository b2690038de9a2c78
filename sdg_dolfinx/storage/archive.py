"""One NumPy .npz file, which all ranks write at once, and which replaces the old one only when it is whole."""

import glob
import io
import os
import secrets
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from zipfile import BadZipFile, ZipFile

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray

from ..parallel import collectively, first_index

_PAGE = 1 << 16
"""No two ranks write to one page, which a network file system could garble."""


def write_archive(path: Path, arrays: Mapping[str, NDArray], comm: MPI.Intracomm) -> None:
    """Each rank gives arrays of its own names. Collective."""
    with collectively(comm):
        packed = io.BytesIO()
        with ZipFile(packed, "w") as archive:
            for name, values in arrays.items():
                with archive.open(f"{name}.npy", "w", force_zip64=values.nbytes > 1 << 30) as member:
                    np.lib.format.write_array(member, values, allow_pickle=False)
            size = packed.tell()
    offset = first_index(comm, -(-size // _PAGE) * _PAGE)
    for entry in archive.filelist:
        entry.header_offset += offset
    directories = comm.gather(archive.filelist)

    partial = path.with_name(f".{path.name}.{comm.bcast(secrets.token_hex(4))}.partial")
    try:
        with collectively(comm):
            if comm.rank == 0:
                path.parent.mkdir(parents=True, exist_ok=True)
                # Those that killed runs have left.
                for old in path.parent.glob(f".{glob.escape(path.name)}.{'[0-9a-f]' * 8}.partial"):
                    old.unlink(missing_ok=True)
                partial.touch()
        with collectively(comm), _durably(partial) as file:
            file.seek(offset)
            file.write(packed.getbuffer()[:size])
        with collectively(comm):
            if directories is not None:
                with _durably(partial) as file:
                    file.seek(0, os.SEEK_END)
                    with ZipFile(file, "w") as whole:
                        whole.filelist += [entry for directory in directories for entry in directory]
                partial.replace(path)
    finally:
        if comm.rank == 0:
            with suppress(OSError):
                partial.unlink()


@contextmanager
def _durably(path: Path) -> Iterator[io.BufferedRandom]:
    with path.open("r+b") as file:
        yield file
        file.flush()
        os.fsync(file.fileno())


class Archive:
    """Reads arrays by name, and checks their sums."""

    def __init__(self, path: Path) -> None:
        self.path = path
        with self._blaming_the_file():
            self._file = ZipFile(path)

    def __contains__(self, name: str) -> bool:
        return f"{name}.npy" in self._file.NameToInfo

    def __getitem__(self, name: str) -> NDArray:
        with self._blaming_the_file():
            return np.lib.format.read_array(io.BytesIO(self._file.read(f"{name}.npy")), allow_pickle=False)

    def close(self) -> None:
        self._file.close()

    @contextmanager
    def _blaming_the_file(self) -> Iterator[None]:
        try:
            yield
        except (BadZipFile, EOFError, KeyError, NotImplementedError, RuntimeError, ValueError, zlib.error) as error:
            raise ValueError(
                f"{self.path} is truncated or damaged, or was not written by save ({error}). Use another copy."
            ) from None
