"""What the systems of python-control and scipy.signal say about themselves."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pcrobust import _checks
from pcrobust.errors import InputError
from pcrobust.systems.labels import Labels
from pcrobust.systems.timebase import TimeBase


def is_state_space(system: Any) -> bool:
    return all(hasattr(system, name) for name in ("A", "B", "C", "D", "dt"))


def names_of(system: Any) -> Labels:
    """The names of a python-control system's signals."""
    labels = (getattr(system, f"{kind}_labels", None) for kind in ("state", "input", "output"))
    return Labels(*(tuple(names) if names else None for names in labels))


def unless_default(names: Sequence[str] | None, letter: str) -> Sequence[str] | None:
    """python-control calls any inputs u[i] and any outputs y[i], which says nothing of them."""
    return None if names == _checks.labels(None, "", len(names or ()), letter) else names


def dt_of(system: Any) -> Any:
    """For scipy.signal None means continuous time, and for python-control any time base."""
    is_scipy = any(kind.__name__ == "lti" for kind in type(system).__mro__)
    return 0 if is_scipy else getattr(system, "dt", None)


def fits_dt(found: Any, dt: float) -> bool:
    """python-control's None fits any time base, and its True any discrete one."""
    return found is None or bool(dt > 0 if found is True else np.isclose(found, dt, 1e-9, 0))


def period_of(found: Any, dt: float | None) -> float:
    """The user's dt, which must agree with the model's own; or else that one."""
    period = TimeBase.of(found if dt is None else dt).dt
    if not fits_dt(found, period):
        advice = "Pass dt=0, then call discretize" if found == 0 else "Pass the model's dt"
        raise InputError(f"dt = {period:g} disagrees with the model's dt = {found}. {advice}")
    return period
