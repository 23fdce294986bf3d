from pcrobust.errors import *
from pcrobust.chaos.basis import Basis
from pcrobust.systems.plant import Plant
from pcrobust.systems.problem import Problem
from pcrobust.systems.surrogate import Surrogate, surrogate
from pcrobust.systems.trim import OperatingPoint, trim
from pcrobust import plants
from pcrobust.stability.certificate import certify
from pcrobust.stability.margin import stability_margin
from pcrobust.stability.probability import stability_probability
from pcrobust.stability.mean_square import mean_square_test
