"""Stand-ins for the bounds and the rates, which are about to arrive."""

from typing import Any

Bounds = Any


def margin_bounds(*_: Any) -> Any:
    raise NotImplementedError


def disk_margin(*_: Any, **__: Any) -> Any:
    return None


def clean_rates(box: Any, rates: Any) -> Any:
    if rates:
        raise NotImplementedError
