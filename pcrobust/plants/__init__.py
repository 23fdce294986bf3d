"""Plants by name. They are plugins in the entry-point group "pcrobust.plants"."""

from pcrobust.plants.registry import check, load, names

__all__ = ["check", "load", "names"]
