"""A manifest and its arrays as a zip, at a path or in a file object. `archive` fills them."""

import io
import json
import os
import shutil
import stat
import uuid
import zipfile
import zlib
from pathlib import Path
from typing import IO, Any, TypeAlias

import numpy as np

File: TypeAlias = str | os.PathLike[str] | IO[bytes]

_FORMAT = "marreg-results"
_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, OSError)
_FOREIGN_CONTENT = (LookupError, TypeError, ValueError, RuntimeError)


def write_zip(file: File, version: int, contents: dict[str, Any], arrays: list[np.ndarray]) -> None:
    """Write the zip. Nothing is written until the whole of it is ready."""
    _require_binary(file, "write")
    manifest = {"format": _FORMAT, "version": version, **contents, "arrays": len(arrays)}
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr("manifest.json", json.dumps(manifest))
        for position, array in enumerate(arrays):
            with archive.open(f"arrays/{position}.npy", "w", force_zip64=True) as member:
                np.save(member, array, allow_pickle=False)
    if isinstance(file, str | os.PathLike):
        _write_path(Path(file).expanduser(), buffer.getvalue())
    else:
        _write_all(file, buffer.getvalue())


def read_zip(file: File, newest: int) -> tuple[dict[str, Any], list[np.ndarray]]:
    """The manifest and the arrays, if the format's version is `newest` or older."""
    _require_binary(file, "read")
    is_path = isinstance(file, str | os.PathLike)
    content = (
        Path(file).expanduser().read_bytes() if isinstance(file, str | os.PathLike) else file.read()
    )
    if not content and not is_path:
        raise ValueError(f"Nothing is left to read in {name_of(file)}. Rewind it with seek(0).")
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            manifest = json.loads(archive.read("manifest.json"))
            # zipfile reads from the end, and would pass over an earlier fit in the same stream.
            if manifest["format"] != _FORMAT or min(m.header_offset for m in archive.filelist):
                raise zipfile.BadZipFile
            if manifest["version"] <= newest:
                return manifest, [_array(archive, k) for k in range(manifest["arrays"])]
    except _DAMAGE + _FOREIGN_CONTENT:
        raise ValueError(
            f"{name_of(file)} is not a whole marreg results file: it is cut short, damaged, or of "
            "another kind."
        ) from None
    raise ValueError(
        f"{name_of(file)} has format version {manifest['version']}, from a newer marreg; this one "
        f"reads up to version {newest}. Upgrade marreg to open it."
    )


def name_of(file: File) -> str:
    """The file's name, for messages."""
    name = os.fspath(file) if isinstance(file, str | os.PathLike) else getattr(file, "name", None)
    return name if isinstance(name, str) and name else f"this {type(file).__name__}"


def _require_binary(file: File, method: str) -> None:
    if isinstance(file, str | os.PathLike):
        return
    if isinstance(file, io.TextIOBase) or not hasattr(file, method):
        raise TypeError(
            f"Give a path, or a file opened in binary mode ('{method[0]}b'); got "
            f"{type(file).__name__}. Bytes go in an io.BytesIO."
        )


def _array(archive: zipfile.ZipFile, position: int) -> np.ndarray:
    content = archive.read(f"arrays/{position}.npy")
    # An array with several hundred fields has a longer header than NumPy reads by default.
    return np.load(io.BytesIO(content), max_header_size=len(content))


def _write_all(file: IO[bytes], content: bytes) -> None:
    """Write all the bytes, since an unbuffered file may take only a part at a time."""
    written = file.write(content)
    while isinstance(file, io.RawIOBase) and written < len(content):
        written += file.write(memoryview(content)[written:])


def _write_path(path: Path, content: bytes) -> None:
    """Replace the file's content and nothing else: all at once, where a rename can do that."""
    if not path.parent.is_dir():
        raise FileNotFoundError(f"Cannot save to {path}: the folder {path.parent} does not exist.")
    if not path.exists() or _is_replaceable(path):
        try:
            return _replace(Path(os.path.realpath(path)), content)
        except PermissionError:  # the folder is closed, or the file is another user's
            pass
    path.write_bytes(content)


def _is_replaceable(path: Path) -> bool:
    """Whether a rename is safe.

    It would part hard links, remove a pipe, and get round a read-only mode.
    """
    status = path.stat()
    return stat.S_ISREG(status.st_mode) and status.st_nlink == 1 and os.access(path, os.W_OK)


def _replace(path: Path, content: bytes) -> None:
    partial, exists = path.with_name(f".{uuid.uuid4().hex}.partial"), path.exists()
    try:
        # The content of a private file must not be open to others even for a moment.
        partial.touch(0o600 if exists else 0o666, exist_ok=False)
        with partial.open("wb") as file:
            if exists:
                _copy_access(path, partial)
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def _copy_access(old: Path, new: Path) -> None:
    before, after = old.stat(), new.stat()
    if (before.st_uid, before.st_gid) != (after.st_uid, after.st_gid):
        shutil.chown(new, before.st_uid, before.st_gid)
    shutil.copystat(old, new)  # with extended attributes, which hold access control lists
