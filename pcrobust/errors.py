"""The package's errors and warnings."""

import contextlib
import inspect
import warnings
from collections.abc import Iterator


class Error(Exception):
    """Base of every error that pcrobust raises."""


class InputError(Error, ValueError):
    """An argument or a file is wrong. The message names it and says what to try."""


class IndexingError(InputError, IndexError):
    """An index is out of range. As an IndexError, it also ends a loop over the entries."""


class DesignError(Error):
    """No stabilising gain was found. The message says whether it is proved that none exists."""


class ImpossibleError(DesignError):
    """It is proved that no controller of the form asked for exists, so no search can find one."""


class SolverError(Error):
    """A semidefinite solver failed or is unavailable."""


class AccuracyWarning(UserWarning):
    """A fit, an expansion or a pair of bounds is less accurate than it should be."""


class StabilityWarning(UserWarning):
    """A gain is returned although it is not proved stable."""


@contextlib.contextmanager
def located(place: object) -> Iterator[None]:
    """Put `place`, such as a file's name, before the message of an `InputError` raised inside."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from error.__cause__


def warn(message: str, category: type[Warning]) -> None:
    """Warn at the first line of the call stack that is outside this package."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] == "pcrobust":
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
