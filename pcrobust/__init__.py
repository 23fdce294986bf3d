from pcrobust.errors import *
from pcrobust.chaos.basis import Basis
from pcrobust.systems.plant import Plant
from pcrobust.systems.problem import Problem
from pcrobust.systems.surrogate import Surrogate, surrogate
from pcrobust.systems.trim import OperatingPoint, trim
from pcrobust import plants
