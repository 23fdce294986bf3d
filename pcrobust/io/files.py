"""Reading whole files, and writing them whole or not at all."""

import contextlib
import os
import shutil
import uuid
from pathlib import Path
from typing import Any

from pcrobust._types import PathLike
from pcrobust.errors import InputError

MAX_BYTES = 2**30


def as_path(path: Any) -> Path:
    try:
        return Path(os.path.expanduser(Path(path)))
    except TypeError:
        raise InputError(f"path must be a file's name; found {path!r:.80}") from None


def require_readable(path: PathLike) -> Path:
    path = as_path(path)
    try:
        with path.open("rb"):
            size = path.stat().st_size
    except (OSError, ValueError) as error:
        raise InputError(f"cannot read {path}: {getattr(error, 'strerror', error)}") from None
    if size > MAX_BYTES:
        raise InputError(f"{path} is too large: {size:,} bytes, and the limit is {MAX_BYTES:,}")
    return path


def require_writable(path: PathLike) -> Path:
    """Fail before long work if its result would have nowhere to go."""
    path = as_path(path)
    if os.path.isdir(path):
        raise InputError(f"cannot write {path}: it is a directory")
    if not os.path.isdir(path.parent):
        raise InputError(f"cannot write {path}: the directory {path.parent} does not exist")
    return path


def write_atomically(path: PathLike, content: bytes) -> None:
    """Write beside the target and rename, so that a failure leaves the old file as it was."""
    target = Path(os.path.realpath(require_writable(path)))
    draft = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with draft.open("xb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, draft)
        os.replace(draft, target)
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror or error}") from error
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()
