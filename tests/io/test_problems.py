import sys

import chaospy
import h5py
import numpy as np
import pytest
import scipy.io
import scipy.linalg
import scipy.sparse

import pcrobust as pr
from pcrobust.models.layout import sensors_of
from pcrobust.models.plant import family_of

from support import assert_close, authors_file

K = np.array([1, 2, 3, 4, 5], dtype=np.uint8)
A = np.array([[[1, k], [0, 2 * k]] for k in K], dtype=float)
B = np.array([[[0], [k]] for k in K], dtype=float)
MATLAB = {"A": np.moveaxis(A, 0, -1), "B": np.moveaxis(B, 0, -1), "k": K, "dt": 0.1}


def cells(items):
    array = np.empty(len(items), dtype=object)
    array[:] = list(items)
    return array


def save_v73(path, variables):
    """As MATLAB does: a text header, reversed axes, and cells as references."""

    def write(group, name, value):
        if isinstance(value, str):
            kind, data = "char", np.array([[ord(c)] for c in value], dtype=np.uint16)
        elif getattr(value, "dtype", None) == np.dtype(object):
            store = file.require_group("#refs#")
            references = [[write(store, f"{name}{i}", item).ref] for i, item in enumerate(value)]
            kind, data = "cell", np.array(references, dtype=h5py.ref_dtype)
        else:
            kind, data = "double", np.atleast_2d(value).T
        node = group.create_dataset(name, data=data)
        node.attrs["MATLAB_class"] = np.bytes_(kind)
        return node

    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            write(file, name, value)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


def write(folder, kind, variables):
    path = folder / f"plant.{kind[:3]}"
    {"npz": lambda p, v: np.savez(p, **v), "mat": scipy.io.savemat, "mat73": save_v73}[kind](
        path, variables
    )
    return path


def assert_is_the_plant(problem):
    assert (problem.plant.box, problem.plant.dt) == ({"k": (1, 5)}, 0.1)
    assert_close(np.hstack(problem.plant.at(k=2.5)), [[1, 2.5, 0], [0, 5, 2.5]], 1e-12)


@pytest.mark.parametrize("kind", ["npz", "mat", "mat73"])
@pytest.mark.parametrize(
    "layout",
    [
        {},
        {"A": A, "B": B},
        {"A": A, "B": B[..., 0]},
        {"A": MATLAB["A"].astype(np.uint8), "k": K[:, None]},
    ],
)
def test_stacks_in_either_order(tmp_path, kind, layout):
    assert_is_the_plant(pr.read_problem(write(tmp_path, kind, MATLAB | layout)))


@pytest.mark.parametrize("kind", ["mat", "mat73"])
def test_cell_arrays_names_and_weights(tmp_path, kind):
    extras = {
        "states": cells(["height", "rate"]),
        "inputs": "lift",
        "Q": [2, 3],
        "R": 4,
        "x0": [1, 0],
    }
    problem = pr.read_problem(
        write(tmp_path, kind, MATLAB | extras | {"A": cells(A), "B": cells(B)})
    )
    assert_is_the_plant(problem)
    assert (problem.plant.states, problem.plant.inputs) == (("height", "rate"), ("lift",))
    assert (problem.Q.tolist(), problem.R.item()) == ([[2, 0], [0, 3]], 4)


def test_structs(tmp_path):
    assert_is_the_plant(pr.read_problem(write(tmp_path, "mat", {"model": MATLAB})))
    fields = [(name, object) for name in ("A", "B", "k", "Ts")]
    models = np.array([(a, b, k, 0.1) for a, b, k in zip(A, B, K, strict=True)], dtype=fields)
    assert_is_the_plant(pr.read_problem(write(tmp_path, "mat", {"models": models})))


def test_a_constant_b_and_a_scalar_plant(tmp_path):
    plant = pr.read_problem(write(tmp_path, "mat", MATLAB | {"B": [[0], [7]]})).plant
    assert plant.at(k=2)[1].tolist() == [[0], [7]]
    plant = pr.read_problem(
        write(tmp_path, "mat", MATLAB | {"A": K.reshape(1, 1, 5), "B": 3})
    ).plant
    assert_close(np.hstack(plant.at(k=2)), [[2, 3]], 1e-12)


def test_arguments_replace_and_select(tmp_path):
    path = write(tmp_path, "mat", MATLAB | {"thrust": K**2.0})
    with pytest.raises(pr.InputError, match="k, thrust were all taken as parameters"):
        pr.read_problem(path, degree=2)
    problem = pr.read_problem(path, parameters={"k": chaospy.Beta(2, 2, 1, 5)}, R=9)
    assert_is_the_plant(problem)
    assert problem.R.item() == 9


def test_ambiguous_axes_are_refused_until_settled(tmp_path):
    cube = {"A": A[:2], "B": A[:2], "k": K[:2], "dt": 1}
    path = write(tmp_path, "mat", cube)
    with pytest.raises(pr.InputError, match=r"ambiguous.*sample_axis=0"):
        pr.read_problem(path)
    assert_close(pr.read_problem(path, sample_axis=0).plant.at(k=1)[0], A[0], 1e-12)
    assert_close(pr.read_problem(path, sample_axis=-1).plant.at(k=1)[0], A[:2, :, 0], 1e-12)
    settled_by_b = pr.read_problem(write(tmp_path, "npz", cube | {"B": B[:2]}))
    assert_close(settled_by_b.plant.at(k=1)[0], A[0], 1e-12)


@pytest.mark.parametrize(
    ("kind", "change", "message"),
    [
        ("mat", {"dt": None}, "period is missing"),
        ("mat", {"A": None}, "A is missing"),
        ("mat", {"k": None}, "no variable holds 5 parameter values"),
        ("mat", {"B": np.ones((3, 1, 5))}, r"B has shape \(3, 1, 5\); expected"),
        ("mat", {"A": MATLAB["A"] * [1, 1, np.nan, 1, 1]}, "at k = 3: A must be finite"),
        ("mat", {"A": MATLAB["A"] * 1j}, "must be real"),
        ("mat", {"R": K}, "R is the name of a weight"),
        ("mat", {"degree": 7}, "too few samples for degree 7"),
        ("npz", {"A": cells(A)}, "pickled objects"),
    ],
)
def test_faults_are_named(tmp_path, kind, change, message):
    variables = {name: value for name, value in (MATLAB | change).items() if value is not None}
    with pytest.raises(pr.InputError, match=message):
        pr.read_problem(write(tmp_path, kind, variables))


@pytest.mark.parametrize("kind", ["npz", "mat", "mat73"])
def test_truncated_and_foreign_files_are_named(tmp_path, kind):
    path = write(tmp_path, kind, MATLAB)
    path.write_bytes(path.read_bytes()[:-30])
    with pytest.raises(pr.InputError, match="truncated or damaged"):
        pr.read_problem(path)
    path.write_text("k,A\n1,2\n")
    with pytest.raises(pr.InputError, match="not a NumPy"):
        pr.read_problem(path)


def test_a_huge_variable_is_refused_before_it_is_read(tmp_path):
    with h5py.File(tmp_path / "plant.mat", "w") as file:
        file.create_dataset("A", shape=(10**4,) * 3, chunks=True, dtype=float)
    with pytest.raises(pr.InputError, match="too large"):
        pr.read_problem(tmp_path / "plant.mat")


def test_version_73_names_its_extra(tmp_path, monkeypatch):
    path = write(tmp_path, "mat73", MATLAB)
    monkeypatch.setitem(sys.modules, "h5py", None)
    with pytest.raises(pr.InputError, match=r"extra \[mat\]"):
        pr.read_problem(path)


def test_opaque_objects_get_the_matlab_line(tmp_path):
    path = write(tmp_path, "mat73", {"sys": [[1]], "k": K})
    with h5py.File(path, "r+") as file:
        file["sys"].attrs["MATLAB_class"] = np.bytes_("ss")
    with pytest.raises(pr.InputError, match="ssdata"):
        pr.read_problem(path)


def test_the_authors_opaque_objects_get_the_matlab_line():
    with pytest.raises(pr.InputError, match="ssdata"):
        pr.read_problem(authors_file("trimmedF16.mat"))


CLUTTER = {
    "notes": np.array([{"a": 1}, {"b": 2}], object),
    "converged": np.array([1, 1, 0, 1, 1], bool),
    "mesh": scipy.sparse.eye(20000).tocsc(),
    "poles": 1j * K,
    "mass": np.full(5, 3.0),
    "N": 5,
    "params": {"ok": np.array([1, 0, 1, 1, 1], bool), "g": 9.81},
    "empty": np.zeros((0, 0), [("a", object)]),
    "W": 5000.0,
    "V": 100.0,
    "measured": np.ones((40, 3)),
}


@pytest.mark.parametrize("compressed", [False, True])
def test_a_whole_workspace(tmp_path, compressed):
    scipy.io.savemat(tmp_path / "all.mat", MATLAB | CLUTTER, do_compression=compressed)
    problem = pr.read_problem(tmp_path / "all.mat")
    assert_is_the_plant(problem)
    assert problem.V is None


def test_a_whole_workspace_of_version_73(tmp_path):
    path = write(tmp_path, "mat73", MATLAB | {"converged": K % 2, "C": [[1]]})
    with h5py.File(path, "r+") as file:
        file["converged"].attrs["MATLAB_class"] = np.bytes_("logical")
        file["C"].attrs["MATLAB_class"] = np.bytes_("tf")
        file.create_dataset("field", shape=(10**4,) * 3, chunks=True, dtype=float)
    assert_is_the_plant(pr.read_problem(path))


def test_two_structs_with_a_plant_each_give_the_first_and_a_warning(tmp_path):
    path = write(tmp_path, "mat", {"old": MATLAB, "new": MATLAB | {"A": 2 * MATLAB["A"]}})
    with pytest.warns(pr.AccuracyWarning, match="old and new each hold an A"):
        assert_is_the_plant(pr.read_problem(path))


@pytest.mark.parametrize("kind", ["npz", "mat", "mat73"])
def test_a_constant_b_may_be_a_row(tmp_path, kind):
    plant = pr.read_problem(write(tmp_path, kind, MATLAB | {"B": [0, 0.1]})).plant
    assert_close(plant.at(k=2)[1], [[0], [0.1]], 1e-12)


@pytest.mark.parametrize("stacks", [{"A": A, "B": B}, {}])
def test_plain_hdf5_keeps_its_axes(tmp_path, stacks):
    with h5py.File(tmp_path / "plant.h5", "w") as file:
        file.update(MATLAB | stacks | {"states": ["p", "v"], "inputs": "force"})
        file["lost"] = h5py.SoftLink("/nowhere")
        file.attrs["dt"] = file.pop("dt")[()]
    problem = pr.read_problem(tmp_path / "plant.h5")
    assert_is_the_plant(problem)
    assert (problem.plant.states, problem.plant.inputs) == (("p", "v"), ("force",))


SPEED = {"A": A, "B": B, "V": K, "dt": 0.1, "C": [[1, 0]]}


@pytest.mark.parametrize("more", [{}, {"W": 5000}, {"W": np.eye(2)}, {"D": [[0]]}, {"Qn": 1}])
def test_a_speed_and_an_output_matrix_ask_for_no_sensors(tmp_path, more):
    problem = pr.read_problem(write(tmp_path, "mat", SPEED | more))
    assert (list(problem.plant.box), problem.measured, problem.V) == (["V"], None, None)


@pytest.mark.parametrize("kind", ["npz", "mat", "mat73"])
@pytest.mark.parametrize(
    ("variables", "arguments"),
    [
        (MATLAB | {"C": [[1, 0]], "W": 2 * np.eye(2), "V": 3}, {}),
        (MATLAB | {"C": [[1, 0]], "W": 2, "V": 3, "outputs": "p", "measured": "p"}, {}),
        (MATLAB | {"measured": [[1, 0]], "W": 2, "V": 3}, {}),
        (MATLAB | {"C": np.tile([[[1], [0]]], 5), "Qn": 2, "Rn": 3}, {}),
        (SPEED | {"W": [2, 2], "Rn": 3}, {}),
        (SPEED, {"W": 2, "V": 3}),
    ],
)
def test_sensors_and_noises(tmp_path, kind, variables, arguments):
    problem = pr.read_problem(write(tmp_path, kind, variables), **arguments)
    assert_close(scipy.linalg.block_diag(problem.W, problem.V), np.diag([2, 2, 3]), 0)
    sensors, _ = sensors_of(family := family_of(problem.plant), problem.measured)
    C = np.vstack([np.eye(2), family.at(family.box.mean).C[0]])
    assert_close(sensors @ C, [[1, 0]], 1e-12)


def test_a_speed_is_not_taken_for_the_missing_noise(tmp_path):
    with pytest.raises(pr.InputError, match="V is a parameter here"):
        pr.read_problem(write(tmp_path, "mat", SPEED | {"measured": "y[0]", "W": np.eye(2)}))
