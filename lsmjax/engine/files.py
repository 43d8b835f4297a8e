"""Writing a file so that a failure leaves the old one whole. `save` and every export use this."""

import contextlib
import errno
import os
import shutil
import tempfile
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

# These paths name a file that the process already has open, such as its redirected output.
_OPEN_FILE_PREFIXES = ("/dev/std", "/dev/fd/", "/proc/")


@contextlib.contextmanager
def safe_destination(target: Any, mode: str = "w") -> Iterator[Any]:
    """Yield where to write in place of `target`, which changes only if the block succeeds.

    For a path, that is a draft which is then renamed to it. The draft has the same name, in a
    temporary folder beside the target, since pandas infers compression from the name and stores the
    name inside an archive. Anything that cannot be replaced is yielded as it is: None, an open
    file, a URL, a folder, a pipe or a device.

    Args:
        target: What the user asked to write to. A leading `~` is their home folder.
        mode: The mode in which the block opens it. With "a" it appends, and with "x" the target
            must not exist.
    """
    if not isinstance(target, str | os.PathLike) or "://" in os.fsdecode(target):
        yield target
        return
    path = Path(os.fsdecode(target)).expanduser()
    is_special = path.exists() and not path.is_file()
    if is_special or os.path.abspath(path).startswith(_OPEN_FILE_PREFIXES):
        yield path
        return

    # A symbolic link stays, and the file that it points to is written.
    file = path.resolve()
    _check_writable(path, file, mode)
    appends = "a" in mode
    # Appending to a zip archive rewrites its directory, so truncation could not undo it.
    if appends and not zipfile.is_zipfile(file):
        with _truncated_on_failure(file):
            yield path
    else:
        with _replaced_by_draft(file, path.name, starts_as_copy=appends) as draft:
            yield draft


def _check_writable(path: Path, file: Path, mode: str) -> None:
    """Raise what opening `path`, which resolves to `file`, would raise and a rename would not."""
    if not file.parent.is_dir():
        raise FileNotFoundError(f"Cannot save to {path}: its folder does not exist.")
    if "x" in mode and file.exists():
        raise FileExistsError(errno.EEXIST, os.strerror(errno.EEXIST), str(path))
    if not os.access(file if file.exists() else file.parent, os.W_OK):
        raise PermissionError(errno.EACCES, os.strerror(errno.EACCES), str(path))


@contextlib.contextmanager
def _truncated_on_failure(file: Path) -> Iterator[None]:
    """Cut a file back to its present length if the block, which appends to it, fails.

    A file that is new is removed. Appending to a draft would be safer still, but would lose
    whatever other processes appended in the meantime.
    """
    length = file.stat().st_size if file.exists() else None
    try:
        yield
    except BaseException:
        if length is None:
            file.unlink(missing_ok=True)
        else:
            os.truncate(file, length)
        raise


@contextlib.contextmanager
def _replaced_by_draft(file: Path, draft_name: str, starts_as_copy: bool) -> Iterator[Path]:
    """Yield the path of a draft, which takes the file's place if the block succeeds."""
    # A file may be writable in a folder that is not. Its draft then goes to the system's folder.
    can_rename = os.access(file.parent, os.W_OK)
    parent = file.parent if can_rename else None
    with tempfile.TemporaryDirectory(suffix=".tmp", prefix=".lsmjax-", dir=parent) as folder:
        draft = Path(folder, draft_name)
        if starts_as_copy:
            shutil.copyfile(file, draft)
        yield draft
        # Without this, a power cut could leave the new name on a file with no contents.
        with draft.open("r+b") as written:
            os.fsync(written.fileno())
        if can_rename:
            _rename_over(draft, file)
        else:
            shutil.copyfile(draft, file)


def _rename_over(draft: Path, file: Path) -> None:
    """Put a draft in a file's place, with the file's permissions and, if allowed, its owners."""
    if file.exists():
        status = file.stat()
        if hasattr(os, "chown"):
            with contextlib.suppress(OSError):
                os.chown(draft, -1, status.st_gid)
                os.chown(draft, status.st_uid, -1)
        shutil.copymode(file, draft)
    try:
        draft.replace(file)
    except OSError as error:
        # A file that is mounted on its own, as in a container, cannot be renamed over.
        if error.errno not in (errno.EBUSY, errno.EXDEV):
            raise
        shutil.copyfile(draft, file)
