"""The file of a design or of a report, as a plain document."""

import contextlib
import json
from collections.abc import Iterator
from typing import Any, NamedTuple

from pcrobust import _checks
from pcrobust._types import PathLike
from pcrobust._version import __version__
from pcrobust.errors import InputError
from pcrobust.io.files import require_readable, write_atomically

CONVENTION = "u = Kx"
_BYTES_PARSED = {b"[": 88, b"{": 232, b",": 40, b'"': 28}
"""The bytes that Python needs for a list, an object, a number and half a string."""
_MOST_BYTES_PARSED = 2**30


class Format(NamedTuple):
    kind: str
    version: int

    @property
    def name(self) -> str:
        return f"pcrobust {self.kind}"


DESIGN = Format("design", 3)


def write(path: PathLike, form: Format, fields: dict[str, Any]) -> None:
    """One field to a line. Arrays become lists."""
    head = {"format": form.name, "version": form.version, "written_by": f"pcrobust {__version__}"}
    lines = (
        f' "{key}": {json.dumps(value, allow_nan=False, default=lambda array: array.tolist())}'
        for key, value in (head | {"convention": CONVENTION} | fields).items()
    )
    content = ("{\n" + ",\n".join(lines) + "\n}\n").encode()
    _require_parsable(path, form, content)
    write_atomically(path, content)


def _require_parsable(path: PathLike, form: Format, content: bytes) -> None:
    """Refuse a file that would fill the memory. Parsed, "[]," takes forty times its length."""
    size = len(content) + sum(each * content.count(sign) for sign, each in _BYTES_PARSED.items())
    if size > _MOST_BYTES_PARSED:
        raise InputError(
            f"{path} is too large for a {form.kind} file: reading it takes {size / 2**30:.3g} GiB "
            f"of memory, and the limit is {_MOST_BYTES_PARSED / 2**30:g} GiB"
        )


@contextlib.contextmanager
def reading(path: PathLike, form: Format) -> Iterator[dict[str, Any]]:
    """The document of a version that is known. What goes wrong in its use is blamed on the file."""
    path = require_readable(path)
    content = path.read_bytes()
    _require_parsable(path, form, content)
    try:
        document = json.loads(content)
    except (ValueError, RecursionError) as error:
        fault = f"truncated, or is not JSON: {error}"
        if content.startswith(b"MATLAB"):
            fault = f"a MATLAB file; only a {form.kind} saved as JSON loads"
        elif content.startswith(b"<!DOCTYPE html"):
            fault = f"a page for people; only a {form.kind} saved as JSON loads"
        raise InputError(f"{path} is {fault}") from None
    if not isinstance(document, dict) or document.get("format") != form.name:
        raise InputError(f'{path} is not a {form.name}: it lacks "format": "{form.name}"')
    try:
        version = _checks.integer(document["version"], "version", least=1)
        if version <= form.version:
            _checks.one_of(document["convention"], "convention", [CONVENTION])
            yield document
            return
    except KeyError as error:
        raise InputError(f"{path} is damaged: the field {error} is missing") from None
    except (ValueError, TypeError, LookupError, ArithmeticError, AttributeError) as error:
        raise InputError(f"{path} is damaged: {error}") from error
    except (MemoryError, RecursionError):
        raise InputError(f"{path} is damaged: it is too large or too deep to rebuild") from None
    raise InputError(
        f"{path} has format version {version}, which is newer than the {form.version} of "
        f"pcrobust {__version__}. Upgrade pcrobust"
    )
