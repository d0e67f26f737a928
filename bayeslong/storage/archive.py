"""The container of a saved result: a zip archive of JSON and arrays, with a checksum."""

import hashlib
import json
import math
import os
import shutil
import uuid
import zipfile
from collections.abc import Sequence
from pathlib import Path
from typing import IO, Any

import numpy as np

from bayeslong._options import enforce_limit
from bayeslong._version import __version__
from bayeslong.errors import BayeslongError, FileError

FilePath = str | os.PathLike[str]

#: The format that is written. Every earlier one must still be read.
VERSION = 4

#: The archive's comment is this prefix and the hexadecimal digits of the checksum.
_CHECKSUM_PREFIX, _CHECKSUM_DIGITS = b"sha256:", 64
#: Upper bounds on the size of the header, and on what a ``.npy`` member adds to its array.
_HEADER_BYTES, _ARRAY_HEADER_BYTES = 10_000, 256
#: Measurements and draws hardly shrink, so deflating more floats than this only costs time.
_DEFLATED_FLOAT_BYTES = 2**20
#: Above this, a member is written in ZIP64, well before plain ZIP's limit of 2 GiB.
_ZIP64_BYTES = 2**30


def _digest(file: IO[bytes]) -> bytes:
    """The SHA-256 of a file without its last bytes, which hold the checksum itself."""
    remaining, digest = file.seek(0, os.SEEK_END) - _CHECKSUM_DIGITS, hashlib.sha256()
    file.seek(0)
    while remaining > 0 and (block := file.read(min(remaining, 2**20))):
        digest.update(block)
        remaining -= len(block)
    return digest.hexdigest().encode()


def _member(name: str, *, deflated: bool = True) -> zipfile.ZipInfo:
    info = zipfile.ZipInfo(name)  # dated 1980, so that one result always gives the same bytes
    info.compress_type = zipfile.ZIP_DEFLATED if deflated else zipfile.ZIP_STORED
    info.external_attr = 0o644 << 16
    return info


def _write_members(file: IO[bytes], text: bytes, arrays: Sequence[np.ndarray]) -> None:
    header = {"format": "bayeslong", "version": VERSION, "written_by": __version__}
    with zipfile.ZipFile(file, "w") as archive:
        archive.comment = _CHECKSUM_PREFIX + b"0" * _CHECKSUM_DIGITS
        archive.writestr(_member("header.json", deflated=False), json.dumps(header))
        archive.writestr(_member("content.json"), text)
        for number, array in enumerate(arrays):
            deflated = array.dtype.kind != "f" or array.nbytes < _DEFLATED_FLOAT_BYTES
            info = _member(f"arrays/{number}.npy", deflated=deflated)
            with archive.open(info, "w", force_zip64=array.nbytes > _ZIP64_BYTES) as member:
                np.lib.format.write_array(member, array, (1, 0), allow_pickle=False)
    file.write(_digest(file))


def write(path: FilePath, content: Any, arrays: Sequence[np.ndarray]) -> None:
    """Write a file beside `path` and move it there, so that `path` is never half written."""
    text = json.dumps(content, allow_nan=False, separators=(",", ":")).encode()
    size = _HEADER_BYTES + len(text) + sum(array.nbytes + _ARRAY_HEADER_BYTES for array in arrays)
    remedy = "Save with data=False, or take fewer draws."
    enforce_limit("FILE_BYTES", size, "The unpacked size of the file, in bytes,", remedy)
    target = Path(os.path.realpath(os.path.expanduser(path)))
    if target.exists() and not target.is_file():
        raise FileError(f"{str(path)!r} is not a file. Give a file's name, such as 'fit.bl'.")
    if not target.parent.is_dir():
        raise FileError(f"The folder of {str(path)!r} does not exist. Create it first.")
    temporary = target.with_name(f".{uuid.uuid4().hex}.part")
    try:
        with open(temporary, "x+b") as file:
            if target.exists():
                shutil.copymode(target, temporary)
            _write_members(file, text, arrays)
            file.flush()
            os.fsync(file.fileno())
        os.replace(temporary, target)
    except OSError as error:
        raise FileError(
            f"{str(path)!r} could not be written: {error.strerror or error}. Any earlier file of "
            "that name is unchanged."
        ) from error
    finally:
        if temporary.exists():
            temporary.unlink()


def _array(archive: zipfile.ZipFile, info: zipfile.ZipInfo) -> np.ndarray:
    with archive.open(info) as member:
        np.lib.format.read_magic(member)
        shape, _, dtype = np.lib.format.read_array_header_1_0(member)
        size = math.prod(shape) * dtype.itemsize
        if dtype.kind not in "biufcmMUS" or size != info.file_size - member.tell():
            raise ValueError(f"{info.filename} is not a plain array of the size that it states")
        member.seek(0)
        return np.lib.format.read_array(member, allow_pickle=False)


def _json(archive: zipfile.ZipFile, name: str, max_bytes: float = np.inf) -> Any:
    with archive.open(name) as member:
        return json.loads(member.read(int(min(archive.getinfo(name).file_size, max_bytes))))


def _unpack(file: IO[bytes], name: str) -> tuple[Any, list[np.ndarray]]:
    foreign = FileError(f"{name} is not a bayeslong file. bl.load reads what save() writes.")
    if not b"PK\x03\x04".startswith(file.read(4)):
        raise foreign
    with zipfile.ZipFile(file) as archive:
        size = sum(info.file_size for info in archive.infolist())
        what, remedy = f"The unpacked size of {name}, in bytes,", "Have it saved with data=False."
        enforce_limit("FILE_BYTES", size, what, remedy)
        if "header.json" not in archive.namelist() and not archive.comment.startswith(
            _CHECKSUM_PREFIX
        ):
            raise foreign
        if any(info.compress_type not in (0, zipfile.ZIP_DEFLATED) for info in archive.infolist()):
            raise ValueError("it is compressed in another way")
        header = _json(archive, "header.json", _HEADER_BYTES)
        if header["format"] != "bayeslong":
            raise foreign
        if header["version"] > VERSION:
            raise FileError(
                f"{name} has format version {header['version']}, from a newer bayeslong "
                f"({header.get('written_by')}); this one reads up to version {VERSION}. "
                "Upgrade bayeslong."
            )
        if archive.comment != _CHECKSUM_PREFIX + _digest(file):
            raise ValueError("its checksum does not match")
        count = len(archive.infolist()) - 2
        arrays = [_array(archive, archive.getinfo(f"arrays/{k}.npy")) for k in range(count)]
        return _json(archive, "content.json"), arrays


def damaged(path: FilePath, error: Exception) -> FileError:
    """The error for a file whose reading failed with `error`."""
    cause = "its end is missing" if "not a zip file" in str(error) else str(error).rstrip(".")
    cause = f"it lacks {cause}" if isinstance(error, KeyError) else cause
    return FileError(
        f"{str(path)!r} is damaged: it was truncated or altered after saving ({cause}). "
        "Copy it again from the original, or fit and save again."
    )


def read(path: FilePath) -> tuple[Any, list[np.ndarray]]:
    """The content and arrays of a file whose size, version and checksum are in order."""
    with open(os.path.expanduser(path), "rb") as file:
        try:
            return _unpack(file, repr(str(path)))
        except (BayeslongError, MemoryError):
            raise
        except Exception as error:  # zipfile, zlib, json and NumPy each have their own
            raise damaged(path, error) from error
