"""Parameters, bases, quadrature, moment tensors and polynomial matrices. Knows no control."""

import importlib
import logging

# Importing chaospy calls `logging.basicConfig`, after which the user's own call would do nothing.
# It does nothing itself while the root logger has a handler.
logging.root.addHandler(_placeholder := logging.NullHandler())
try:
    importlib.import_module("chaospy")
finally:
    logging.root.removeHandler(_placeholder)
