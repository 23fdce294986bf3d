"""A sampled controller as one C99 file."""

import json
import re
import textwrap
from collections.abc import Iterable, Sequence

from pcrobust._checks import Array
from pcrobust._version import __version__
from pcrobust.errors import InputError
from pcrobust.systems.feedback import Feedback

_WIDTH = 96


def c_source(feedback: Feedback, name: str) -> str:
    if not isinstance(name, str) or not re.fullmatch(r"[A-Za-z][A-Za-z0-9_]*", name):
        raise InputError(
            f"the name must be a C identifier of letters, digits and _, and begin with a letter; "
            f"found {name!r}"
        )
    require_sampled(feedback.dt)
    if feedback.dt is None and feedback.states:
        raise InputError("to_c needs a sampled controller: give the Controller its period, dt=")
    signature = f"void {name}_step(double *state, const double *y, const double *p, double *u)"
    parts = _header(feedback, name), _tables(feedback, name), f"{signature};"
    return "\n\n".join([*parts, f"{signature}\n{{\n{_body(feedback, name)}\n}}\n"])


def require_sampled(dt: float | None) -> None:
    if dt == 0:
        raise InputError(
            "C source needs a sampled controller, and this one is continuous. Design on "
            "plant.discretize(dt), so that the proof is about the loop that will run"
        )


def _header(feedback: Feedback, name: str) -> str:
    period = "" if feedback.dt is None or feedback.dt is True else f", every {feedback.dt!r} s"
    ranges = feedback.schedule.ranges.items()
    scheduled = [f"{key}, clamped to [{lower!r}, {upper!r}]" for key, (lower, upper) in ranges]
    claims = "\n".join(map(str, feedback.claims)) or "nothing"
    lines = [
        f"{name}: a controller from pcrobust {__version__}.",
        "",
        f"Call {name}_step once in each sampling period{period}. It computes",
        "",
        "    u = C state + D y,   and then   state = A state + B y.",
        "",
        "Sign: apply u as it is, with no minus sign. Signals are deviations from the operating",
        "point, in the plant's units. The state starts at zero.",
        *_listed("y", feedback.sensor_names or [""] * feedback.sizes[1], "measurements"),
        *_listed("u", feedback.input_names or [""] * feedback.sizes[0], "the plant's inputs"),
        *_listed("p", scheduled, "scheduling values"),
        *_listed("state", feedback.state_names, "the controller's memory"),
        "",
        "What was proved, of the plant that it was designed for and in exact arithmetic:",
        *(f"    {line}" for line in claims.splitlines()),
    ]
    return "\n".join(["/*", *(f" * {_as_text(line)}".rstrip() for line in lines), " */"])


def _listed(array: str, names: Sequence[str], meaning: str) -> list[str]:
    if not names:
        return ["", f"{array}: not used, and may be NULL"]
    rows = (f"    {array}[{i}]  {label}" for i, label in enumerate(names))
    return ["", f"{array}: {meaning}", *rows]


def _as_text(line: str) -> str:
    """Printable ASCII that can neither end a comment nor open one, nor join the next line."""
    line = re.sub(r"[^ -~]", lambda match: json.dumps(match[0])[1:-1], line.replace("\x7f", "?"))
    line = re.sub(r"(?<=\*)(?=/)|(?<=/)(?=\*)|(?<=\?)(?=\?)", " ", line.rstrip())
    return line + " ." * line.endswith("\\")


def _tables(feedback: Feedback, name: str) -> str:
    (m, p), system = feedback.sizes, feedback.system()
    counts = {
        "MEASUREMENTS": p,
        "INPUTS": m,
        "PARAMETERS": len(feedback.schedule.ranges),
        "STATES": len(feedback.state_names),
    }
    lines = [f"#define {name}_{key} {count}" for key, count in counts.items()]
    each = ", for each monomial of the scheduling values" if feedback.schedule.ranges else ""
    shape = "".join(f"[{side}]" for side in system.coefficients.shape)
    lines += ["", f"/* [D C; B A]{each}. */", f"static const double {name}_matrix{shape} = {{"]
    for matrix in system.coefficients:
        lines += ["    {", *map(_row, matrix), "    },"]
    return "\n".join([*lines, "};"])


def _row(values: Array) -> str:
    text = "        {" + ", ".join(repr(x + 0) for x in values.tolist()) + "},"
    return textwrap.fill(text, _WIDTH, break_on_hyphens=False, subsequent_indent=" " * 9)


def _body(feedback: Feedback, name: str) -> str:
    (m, p), states = feedback.sizes, len(feedback.state_names)
    exponents, ranges = feedback.schedule.exponents, feedback.schedule.ranges
    lines = []
    for i, (lower, upper) in enumerate(ranges.values()):
        clamped = f"p[{i}] > {upper!r} ? {upper!r} : p[{i}] > {lower!r} ? p[{i}] : {lower!r}"
        standard = f"(p{i} - {_term((lower + upper) / 2)}) / {(upper - lower) / 2!r}"
        lines += [f"const double p{i} = {clamped};", f"const double z{i} = {standard};"]
    # A parameter of degree zero appears in no monomial.
    idle = [f"z{i}" for i in range(len(ranges)) if not exponents[:, i].any()]
    unused = idle + ["p"] * (not ranges) + ["state"] * (not states)
    lines += [
        f"const double monomial[{len(exponents)}] = {{",
        *(f"    {_monomial(row)}," for row in exponents.tolist()),
        "};",
        f"double in[{p + states}], out[{m + states}];",
        "",
        *(f"(void){variable};" for variable in unused),
        *_loop(p, "in[i] = y[i];"),
        *_loop(states, f"in[{p} + i] = state[i];"),
        f"for (int i = 0; i < {m + states}; i++) {{",
        "    out[i] = 0.0;",
        f"    for (int j = 0; j < {p + states}; j++) {{",
        "        double entry = 0.0;",
        f"        for (int k = 0; k < {len(exponents)}; k++)",
        f"            entry += monomial[k] * {name}_matrix[k][i][j];",
        "        out[i] += entry * in[j];",
        "    }",
        "}",
        *_loop(m, "u[i] = out[i];"),
        *_loop(states, f"state[i] = out[{m} + i];"),
    ]
    return textwrap.indent("\n".join(lines), "    ")


def _term(value: float) -> str:
    return f"({value!r})" if value < 0 else repr(value + 0)


def _monomial(powers: Iterable[int]) -> str:
    return " * ".join(f"z{i}" for i, power in enumerate(powers) for _ in range(power)) or "1.0"


def _loop(count: int, statement: str) -> list[str]:
    return [f"for (int i = 0; i < {count}; i++)", f"    {statement}"] if count else []
