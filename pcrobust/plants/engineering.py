"""Eight engineering plants in SI units, each read from a plain NumPy function.

The equations and nominal figures are after the sources named, and may differ from them in detail.
The parameters' ranges, the weights, the sensors, the noises and most periods are pcrobust's own.
Every parameter is uniform on its range. All eight plugins take two options.

- `sampled=False` gives the plant in continuous time, in place of its zero-order hold.
- `sensors=True` adds the sampled plant's real sensors and its noises, for `lqg`. Each noise has a
  standard deviation of 1% of its signal's largest acceptable size, at every sample.

The weights follow Bryson's rule: one over the square of that size (Bryson and Ho, "Applied Optimal
Control", 1975). Responses start with every state at that size.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
import scipy.linalg
from numpy.typing import NDArray

import pcrobust as pr

_Pair: TypeAlias = tuple[NDArray[Any], NDArray[Any]]
_GRAVITY = 9.81
_NOISE_FRACTION = 0.01


@dataclass(frozen=True)
class DataSheet:
    """All that is known of one plant, from which its `Problem` is built."""

    description: str
    matrices: Callable[..., _Pair]
    """The continuous-time A and B, as a function of the parameters."""
    ranges: dict[str, tuple[float, float]]
    period: float
    states: dict[str, float]
    """Each state's largest acceptable size; infinite for one that is no physical signal."""
    inputs: dict[str, float]
    """Each input's largest acceptable size."""
    sensors: list[str] | NDArray[Any]
    """The states that are measured, or the matrix C."""
    delay: float | tuple[float, float] = 0
    """The sampled plant's delay at the input, or its range."""
    sampled_matrices: Callable[..., _Pair] | None = None
    """The discrete-time A and B, where they are not the zero-order hold of `matrices`."""

    def plant(self, sampled: bool) -> pr.Plant:
        names: dict[str, Any] = {"states": list(self.states), "inputs": list(self.inputs)}
        if sampled and (matrices := self.sampled_matrices):
            return pr.Plant.from_function(matrices, self.ranges, dt=self.period, **names)
        plant = pr.Plant.from_function(self.matrices, self.ranges, dt=0, **names)
        return plant.discretize(self.period, delay=self.delay) if sampled else plant

    def problem(self, sampled: bool, sensors: bool) -> pr.Problem:
        if sensors and not sampled:
            raise pr.InputError("sensors=True needs sampled=True: the noises are those of a sample")
        Q = [1 / size**2 for size in self.states.values()]
        R = [1 / size**2 for size in self.inputs.values()]
        options = self._sensing() if sensors else {}
        x0 = [size if math.isfinite(size) else 0 for size in self.states.values()]
        return pr.Problem(self.plant(sampled), Q, R, x0=x0, description=self.description, **options)

    def _sensing(self) -> dict[str, Any]:
        """The sensors, and the variances of the noises on the states and on the measurements."""
        W = {name: (_NOISE_FRACTION * size) ** 2 for name, size in self.states.items()}
        if isinstance(self.sensors, list):
            return {"measured": self.sensors, "W": W, "V": [W[name] for name in self.sensors]}
        return {"measured": self.sensors, "W": W, "V": self.sensors**2 @ list(W.values())}


def _around(nominal: float, fraction: float) -> tuple[float, float]:
    return nominal * (1 - fraction), nominal * (1 + fraction)


def _bicycle(speed: float) -> _Pair:
    """M q̈ + v C1 q̇ + (g K0 + v² K2) q = (0, torque), for q = (lean, steer) and the speed v."""
    M = np.array([[80.81722, 2.31941332208709], [2.31941332208709, 0.29784188199686]])
    K0 = np.array([[-80.95, -2.59951685249872], [-2.59951685249872, -0.80329488458618]])
    K2 = np.array([[0, 76.59734589573222], [0, 2.65431523794604]])
    C1 = np.array([[0, 33.86641391492494], [-0.85035641456978, 1.68540397397560]])
    inverse = np.linalg.inv(M)
    accelerations = [-inverse @ (_GRAVITY * K0 + speed**2 * K2), -speed * inverse @ C1]
    A = np.block([[np.zeros((2, 2)), np.eye(2)], accelerations])
    return A, np.vstack([np.zeros((2, 1)), inverse[:, 1:]])


BICYCLE = DataSheet(
    "The benchmark bicycle, after Meijaard, Papadopoulos, Ruina and Schwab",
    _bicycle,
    ranges={"speed": (2, 10)},
    period=0.01,
    states={"lean": 0.1, "steer": 0.3, "lean rate": 0.5, "steer rate": 2},
    inputs={"torque": 5},
    sensors=["steer", "lean rate", "steer rate"],
)


def bicycle(*, sampled: bool = True, sensors: bool = False) -> pr.Problem:
    """A bicycle that is balanced by its steering, at a `speed` of 2 to 10 m/s.

    After Meijaard, Papadopoulos, Ruina and Schwab, Proceedings of the Royal Society A, 2007.
    The sensors are a steering encoder, its rate and a roll gyro. The period is 10 ms.
    """
    return BICYCLE.problem(sampled, sensors)


def _buck(L: float, C: float, load: float, supply: float) -> _Pair:
    A = [[0, -1 / L, 0], [1 / C, -1 / (load * C), 0], [0, 1, 0]]
    return np.array(A), np.array([[supply / L], [0], [0]])


BUCK = DataSheet(
    "A buck converter, after Olalla, Leyva, El Aroudi and Queinnec",
    _buck,
    ranges={
        "L": _around(100e-6, 0.2),
        "C": _around(200e-6, 0.2),
        "load": (2, 50),
        "supply": (18, 32),
    },
    period=10e-6,
    states={"current": 5, "voltage": 0.5, "integral": 2e-4},
    inputs={"duty": 0.2},
    sensors=["current", "voltage", "integral"],
)


def buck(*, sampled: bool = True, sensors: bool = False) -> pr.Problem:
    """A buck converter from 24 V to 12 V, whose load resistance varies 25-fold.

    The averaged model with an integrator of the voltage, after Olalla, Leyva, El Aroudi and
    Queinnec, "Robust LQR control for PWM converters", IEEE Transactions on Industrial Electronics,
    2009. The inductance `L`, the capacitance `C` and the `supply` are uncertain too. Every state is
    measured or computed. The period is 10 µs.
    """
    return BUCK.problem(sampled, sensors)


def _car_lateral(v: float, Cf: float, Cr: float, m: float) -> _Pair:
    inertia = 2873.0
    front, rear = 1.1, 1.58  # from the centre of gravity to each axle
    # The moments of order 0, 1 and 2 of the four tyres' cornering stiffness
    c0 = 2 * (Cf + Cr)
    c1 = 2 * (Cf * front - Cr * rear)
    c2 = 2 * (Cf * front**2 + Cr * rear**2)
    sideways = [0, -c0 / (m * v), c0 / m, -c1 / (m * v)]
    yaw = [0, -c1 / (inertia * v), c1 / inertia, -c2 / (inertia * v)]
    A = np.array([[0, 1, 0, 0], sideways, [0, 0, 0, 1], yaw])
    return A, np.array([[0], [2 * Cf / m], [0], [2 * Cf * front / inertia]])


CAR_LATERAL = DataSheet(
    "A car that keeps its lane, after Rajamani",
    _car_lateral,
    ranges={"v": (5, 40), "Cf": (40e3, 96e3), "Cr": (40e3, 96e3), "m": (1450, 1950)},
    period=0.02,
    states={"offset": 0.3, "offset rate": 1, "heading": 0.05, "yaw rate": 0.3},
    inputs={"steer": 0.05},
    sensors=["offset", "heading", "yaw rate"],
)


def car_lateral(*, sampled: bool = True, sensors: bool = False) -> pr.Problem:
    """A car that keeps its lane, at a speed `v` of 5 to 40 m/s, on a dry or a slippery road.

    After Rajamani, "Vehicle Dynamics and Control", chapters 2 and 3. `Cf` and `Cr` are the
    cornering stiffness of a front and a rear tyre, and `m` is the mass. The sensors are a camera
    and a yaw gyro. The period is 20 ms.
    """
    return CAR_LATERAL.problem(sampled, sensors)


def _cart_pole(M: float, m: float, L: float, J: float, b: float) -> _Pair:
    p = J * (M + m) + M * m * L**2  # the determinant of the mass matrix
    cart = [0, -(J + m * L**2) * b / p, m**2 * _GRAVITY * L**2 / p, 0]
    pole = [0, -m * L * b / p, m * _GRAVITY * L * (M + m) / p, 0]
    A = np.array([[0, 1, 0, 0], cart, [0, 0, 0, 1], pole])
    return A, np.array([[0], [(J + m * L**2) / p], [0], [m * L / p]])


CART_POLE = DataSheet(
    "A pole on a cart, after the Michigan Control Tutorials",
    _cart_pole,
    ranges={
        "M": (0.4, 0.6),
        "m": (0.14, 0.26),
        "L": (0.24, 0.36),
        "J": _around(0.006, 0.3),
        "b": (0.02, 0.3),
    },
    period=0.01,
    states={"x": 0.2, "v": 1, "angle": 0.1, "rate": 2},
    inputs={"force": 10},
    sensors=["x", "angle"],
)


def cart_pole(*, sampled: bool = True, sensors: bool = False) -> pr.Problem:
    """A pole that is balanced on a cart, with uncertain masses, length and friction.

    After "Inverted Pendulum" in the University of Michigan's Control Tutorials for MATLAB and
    Simulink. The cart has mass `M` and friction `b`. The pole has mass `m` and inertia `J`, and its
    centre lies `L` from the pivot. The sensors are two encoders. The period is 10 ms.
    """
    return CART_POLE.problem(sampled, sensors)


_SERVO_DELAY = (1e-3, 11e-3)


def _servo(gain: float) -> _Pair:
    return np.array([[0, 1], [0, -1]]), np.array([[0], [gain]])


def _servo_with_pade(delay: float, gain: float) -> _Pair:
    A = [[0, 1, 0, 0], [0, -1, 0, -gain], [0, 0, 0, 1 / delay], [0, 0, -12 / delay, -6 / delay]]
    return np.array(A), np.array([[0], [gain], [0], [12 / delay]])


SERVO = DataSheet(
    "A DC servo behind a network, after Cervin and others",
    _servo,
    ranges={"gain": (800, 1200)},
    period=6e-3,
    states={"angle": 0.1, "speed": 10},
    inputs={"voltage": 1},
    sensors=["angle"],
    delay=_SERVO_DELAY,
)
SERVO_WITH_PADE = replace(
    SERVO,
    matrices=_servo_with_pade,
    ranges={"delay": _SERVO_DELAY} | SERVO.ranges,
    states=SERVO.states | {"pade 1": math.inf, "pade 2": math.inf},
)


def delayed_servo(*, sampled: bool = True, sensors: bool = False) -> pr.Problem:
    """A DC servo behind a network, whose `delay` of 1 to 11 ms may be longer than a sample.

    The servo is gain / (s (s + 1)), after Cervin and others, "How does control timing affect
    performance?", IEEE Control Systems Magazine, 2003. The sampled delay is exact. In continuous
    time it is a second-order Padé approximation. The sensor is an encoder. The period is 6 ms.
    """
    return (SERVO if sampled else SERVO_WITH_PADE).problem(sampled, sensors)


_LCL_PERIOD = 1 / 20040
_HARMONICS = (1, 3, 5, 7)
_RESONATORS = [f"r{harmonic}{part}" for harmonic in _HARMONICS for part in "ab"]


def _lcl_filter(Lgrid: float, Lc: float, Cf: float) -> NDArray[Any]:
    """A of the filter and the resonators. The last state is the applied voltage, held constant."""
    Lg = 0.3e-3 + Lgrid
    r = 0.05  # each inductor's resistance
    mains = 2 * np.pi * 60
    A = np.zeros((12, 12))
    A[:3, :3] = [[-r / Lc, -1 / Lc, 0], [1 / Cf, 0, -1 / Cf], [0, 1 / Lg, -r / Lg]]
    A[0, -1] = 1 / Lc
    for i, harmonic in zip(range(3, 11, 2), _HARMONICS, strict=True):
        A[i : i + 2, i : i + 2] = mains * harmonic * np.array([[0, 1], [-1, -2e-4]])
        A[i + 1, 2] = -mains
    return A


def _lcl_with_lag(Lgrid: float, Lc: float, Cf: float) -> _Pair:
    B = np.eye(12)[:, -1:] / (1.5 * _LCL_PERIOD)
    return np.vstack([_lcl_filter(Lgrid, Lc, Cf)[:-1], -B.T]), B


def _lcl_with_delay(Lgrid: float, Lc: float, Cf: float) -> _Pair:
    held = scipy.linalg.expm(_lcl_filter(Lgrid, Lc, Cf) * _LCL_PERIOD)
    return np.vstack([held[:-1], np.zeros((1, 12))]), np.eye(12)[:, -1:]


LCL_INVERTER = DataSheet(
    "A grid inverter with an LCL filter, after Maccari and others",
    _lcl_with_lag,
    ranges={"Lgrid": (0, 1e-3), "Lc": _around(1e-3, 0.1), "Cf": _around(62e-6, 0.1)},
    period=_LCL_PERIOD,
    states={"ic": 10, "vc": 100, "ig": 5, **dict.fromkeys(_RESONATORS, 10), "applied": 200},
    inputs={"voltage": 100},
    sensors=["ic", "ig", *_RESONATORS, "applied"],
    sampled_matrices=_lcl_with_delay,
)


def lcl_inverter(*, sampled: bool = True, sensors: bool = False, grid: float = 1e-3) -> pr.Problem:
    """A grid inverter with an LCL filter and resonant controllers, on a grid of unknown inductance.

    After Maccari and others, "LMI-based control for grid-connected converters with LCL filters
    under uncertain parameters", IEEE Transactions on Power Electronics, 2014, with resistances and
    resonator scales of our own. `Lgrid` runs from 0 to `grid`. `Lc` is the converter's inductor and
    `Cf` the capacitor. The resonators are at harmonics 1, 3, 5 and 7 of 60 Hz. The voltage is
    applied one sample late, at 20.04 kHz; in continuous time, through a lag of 1.5 samples. Every
    state but the capacitor's voltage `vc` is measured or computed.
    """
    ranges = LCL_INVERTER.ranges | {"Lgrid": (0, grid)}
    return replace(LCL_INVERTER, ranges=ranges).problem(sampled, sensors)


def _quadrotor(m: float, Ixx: float, Iyy: float, Izz: float, kT: float) -> _Pair:
    arm = 0.23
    kQ = 7.5e-7  # a rotor's drag torque over its speed squared
    hover = np.sqrt(m * _GRAVITY / (4 * kT))
    A = np.eye(12, k=6)
    A[6, 4] = _GRAVITY
    A[7, 3] = -_GRAVITY
    B = np.zeros((12, 4))
    B[8] = 2 * kT * hover / m
    B[9] = 2 * kT * hover * arm / Ixx * np.array([0, 1, 0, -1])
    B[10] = 2 * kT * hover * arm / Iyy * np.array([-1, 0, 1, 0])
    B[11] = 2 * kQ * hover / Izz * np.array([1, -1, 1, -1])
    return A, B


QUADROTOR = DataSheet(
    "The OS4 quadrotor in hover, after Bouabdallah",
    _quadrotor,
    ranges={
        "m": (0.6, 0.9),
        "Ixx": _around(7.5e-3, 0.25),
        "Iyy": _around(7.5e-3, 0.25),
        "Izz": _around(1.3e-2, 0.25),
        "kT": _around(3.13e-5, 0.2),
    },
    period=0.004,
    states={"x": 0.3, "y": 0.3, "z": 0.3, "roll": 0.2, "pitch": 0.2, "yaw": 0.2}
    | {"vx": 1, "vy": 1, "vz": 1, "p": 2, "q": 2, "r": 2},
    inputs={"w1": 40, "w2": 40, "w3": 40, "w4": 40},
    sensors=["x", "y", "z", "roll", "pitch", "yaw", "p", "q", "r"],
)


def quadrotor(*, sampled: bool = True, sensors: bool = False) -> pr.Problem:
    """A quadrotor in hover, with uncertain mass, inertias and thrust factor.

    The OS4, after Bouabdallah's thesis at EPFL, 2007. The inputs are the rotors' speeds about each
    member's hover, and a rotor's thrust is `kT` times its speed squared. The sensors give the
    position, the attitude and the body rates. The period is 4 ms.
    """
    return QUADROTOR.problem(sampled, sensors)


def _quarter_car(ms: float, ks: float, cs: float, kt: float) -> _Pair:
    mu = 40.0  # the wheel's mass
    body = [-ks / ms, 0, -cs / ms, cs / ms]
    wheel = [ks / mu, -kt / mu, cs / mu, -cs / mu]
    A = np.array([[0, 0, 1, -1], [0, 0, 0, 1], body, wheel])
    return A, np.array([[0], [0], [1 / ms], [-1 / mu]])


QUARTER_CAR = DataSheet(
    "The active suspension of a quarter of a car, after Gao, Sun and Shi",
    _quarter_car,
    ranges={"ms": (280, 420), "ks": (16.2e3, 19.8e3), "cs": (700, 1300), "kt": (160e3, 240e3)},
    period=0.002,
    states={"travel": 0.05, "tyre": 0.01, "body speed": 0.2, "wheel speed": 2},
    inputs={"force": 1500},
    sensors=np.array([[1, 0, 0, 0], [0, 0, 1, -1]]),
)


def quarter_car(*, sampled: bool = True, sensors: bool = False) -> pr.Problem:
    """The active suspension of one wheel of a car, with uncertain load, spring, damper and tyre.

    After Gao, Sun and Shi, IEEE Transactions on Control Systems Technology, 2010. `ms` is the
    sprung mass, `ks` and `cs` are the suspension's stiffness and damping, and `kt` is the tyre's
    stiffness. The sensors give the suspension's travel and its rate. The period is 2 ms.
    """
    return QUARTER_CAR.problem(sampled, sensors)
