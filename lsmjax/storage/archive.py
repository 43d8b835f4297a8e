"""The file that `save` writes and `load` reads.

It is a zip archive. The member `lsmjax.json` holds the format's version and the stored object, as a
JSON tree. The members `0.npy`, `1.npy`, ... hold the arrays that the tree refers to.
"""

import functools
import json
import math
import os
import zipfile
from pathlib import Path
from typing import IO

import numpy as np
from numpy.lib import format as npy

from lsmjax.engine.blocks import block_length
from lsmjax.engine.errors import LsmjaxError, UnsupportedError
from lsmjax.engine.files import safe_destination
from lsmjax.engine.options import check_entries
from lsmjax.storage.record import FORMAT, check_format
from lsmjax.storage.schema import SAVABLE_RECORDS, record_of
from lsmjax.storage.tree import BYTES_AN_ENTRY, PLAIN_KINDS, Decoder, Encoder, NotDataError
from lsmjax.uncertainty.draws import Draws

_MANIFEST = "lsmjax.json"
# A zip begins with these bytes, and has its first member's name at this offset.
_ZIP_SIGNATURE = b"PK\x03\x04"
_FIRST_NAME_OFFSET = 30
_PICKLE_SIGNATURE = b"\x80"
# Python unpacks the other methods without a bound on the size.
_COMPRESSION_METHODS = (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED)


def write(value: object, path: str | os.PathLike[str]) -> None:
    """Store a value in a file. The path holds either all of it, or what it held before."""
    if record_of(value) not in SAVABLE_RECORDS:
        raise UnsupportedError(
            "save(value, path) takes a result, a table, a fit_gls fit or a model of lsmjax's, not "
            f"a {type(value).__name__}. For a fit or a pool of fits, save its lsmeans or ref_grid."
        )
    try:
        tree, arrays = _encode(value)
    except NotDataError as error:
        raise LsmjaxError(
            f"This {type(value).__name__} depends on {error.description}, and a saved file holds "
            f"data only. {_what_to_save_instead(value)}"
        ) from None
    target = _as_path(path)
    if target.exists() and not target.is_file():
        raise LsmjaxError(f"Cannot save to {target}, which is not a file. Give a file's name.")
    with safe_destination(target) as draft, zipfile.ZipFile(draft, "w") as archive:
        text = json.dumps({"format": FORMAT, "value": tree}, allow_nan=False, separators=(",", ":"))
        archive.writestr(zipfile.ZipInfo(_MANIFEST), text, zipfile.ZIP_DEFLATED)
        for position, array in enumerate(arrays):
            may_be_large = isinstance(array, Draws) or array.nbytes > zipfile.ZIP64_LIMIT // 2
            entry = zipfile.ZipInfo(f"{position}.npy")
            with archive.open(entry, "w", force_zip64=may_be_large) as member:
                _write_array(member, array)


def _encode(value: object) -> tuple[object, list[np.ndarray | Draws]]:
    """Return a value's JSON tree, and the arrays that the tree refers to.

    A result keeps its function of the parameters if that is data, and otherwise the numbers that
    the function gives. Any other code raises `NotDataError`.
    """
    try:
        encoder = Encoder()
        return encoder.encode(value), encoder.arrays
    except NotDataError:
        encoder = Encoder(evaluates_code=True)
        return encoder.encode(value), encoder.arrays


def _what_to_save_instead(value: object) -> str:
    """Return the advice for a table, a result or a model that holds code."""
    tag = getattr(record_of(value), "tag", None)
    if tag == "table":
        return "Change or drop that column, or clear attrs."
    if tag in ("result", "means-and-contrasts"):
        return (
            "If that is a link or a transformation, call regrid() before saving. Otherwise save "
            "the table, from summary(), or for a posterior keep its draws()."
        )
    return (
        "Save its ref_grid, lsmeans or lstrends instead, or a table from their summary(), or for "
        "a posterior keep their draws()."
    )


def _write_array(member: IO[bytes], array: np.ndarray | Draws) -> None:
    """Write an array in NumPy's format. Lazy draws are read and written a block at a time."""
    if isinstance(array, np.ndarray):
        npy.write_array(member, array, version=(1, 0), allow_pickle=False)
        return
    header = {"descr": "<f8", "fortran_order": False, "shape": (array.count, array.width)}
    npy.write_array_header_1_0(member, header)
    for block in array.blocks(block_length(array.count, 3 * array.width)):
        member.write(block.astype("<f8", copy=False).tobytes())


def _as_path(path: object) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise UnsupportedError(f"path must be the name of a file, not a {type(path).__name__}.")
    return Path(path).expanduser()


def read(path: str | os.PathLike[str]) -> object:
    """Return the value that a file holds, or say whether the file is damaged or is not ours."""
    with _as_path(path).open("rb") as file:
        first_bytes = file.read(_FIRST_NAME_OFFSET + len(_MANIFEST))
        looks_like_ours = _begins_as_our_archive(first_bytes)
        try:
            with zipfile.ZipFile(file) as archive:
                if _MANIFEST in archive.namelist():
                    return _unpack(archive, path)
        except (LsmjaxError, MemoryError, ImportError):
            raise
        except Exception as error:  # zipfile, zlib, json, NumPy and pandas each have their own.
            if looks_like_ours or not isinstance(error, zipfile.BadZipFile):
                raise _damaged_error(path, f"{type(error).__name__}: {error}") from error
    if looks_like_ours:
        raise _damaged_error(path, f"it has lost {_MANIFEST}")
    message = f"{path} is not a file that lsm.save wrote."
    if first_bytes.startswith(_PICKLE_SIGNATURE):
        message += " It looks like a pickle: if you trust it, use pickle.load."
    raise LsmjaxError(message)


def _begins_as_our_archive(first_bytes: bytes) -> bool:
    """Tell whether a file begins as `write` begins one, for as many bytes as it has."""
    signature = first_bytes[: len(_ZIP_SIGNATURE)]
    first_name = first_bytes[_FIRST_NAME_OFFSET:]
    return _ZIP_SIGNATURE.startswith(signature) and _MANIFEST.encode().startswith(first_name)


def _damaged_error(path: object, cause: str) -> LsmjaxError:
    return LsmjaxError(
        f"{path} is cut short or damaged ({cause[:200]}). Copy it again in binary, or save it anew."
    )


def _unpack(archive: zipfile.ZipFile, path: object) -> object:
    """Decode an archive's value, unless it would be larger than the option `max_entries` allows."""
    check_size = functools.partial(
        check_entries, what=f"{path}, once unpacked,", advice="Check where it came from"
    )
    # No member is read past its declared size, so the declared sizes bound the work.
    members = archive.infolist()
    check_size(sum(map(_declared_entries, members)))
    if any(member.compress_type not in _COMPRESSION_METHODS for member in members):
        raise ValueError("it is compressed by a method other than deflate")
    with archive.open(_MANIFEST) as member:
        manifest = json.loads(member.read(archive.getinfo(_MANIFEST).file_size))
    check_format(manifest["format"])
    decoder = Decoder(functools.partial(_read_array, archive), check_size)
    value = decoder.decode(manifest["value"])
    if record_of(value) not in SAVABLE_RECORDS:
        raise ValueError(f"it holds a {type(value).__name__}")
    return value


def _declared_entries(member: zipfile.ZipInfo) -> int:
    """Return a member's size in numbers. Once parsed, a byte of JSON takes the room of one."""
    if member.filename == _MANIFEST:
        return member.file_size
    return member.file_size // BYTES_AN_ENTRY


def _read_array(archive: zipfile.ZipFile, position: int) -> np.ndarray:
    """Read one array, after checking its header, since NumPy allocates whatever that claims."""
    entry = archive.getinfo(f"{position:d}.npy")
    with archive.open(entry) as member:
        version = npy.read_magic(member)
        shape, _, dtype = npy.read_array_header_1_0(member)
        is_plain = version == (1, 0) and dtype.kind in PLAIN_KINDS and dtype.itemsize > 0
        has_stated_size = math.prod(shape) * dtype.itemsize == entry.file_size - member.tell()
        if not (is_plain and has_stated_size):
            raise ValueError(f"{entry.filename} is not a plain array of the size that it states")
    with archive.open(entry) as member:
        return npy.read_array(member, allow_pickle=False)
