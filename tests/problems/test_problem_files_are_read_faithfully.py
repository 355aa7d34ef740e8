import csv
import os
import zipfile
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
import torch
from numpy.lib import format as npy
from scipy import io, sparse

from lqpbench import InputError
from lqpbench.problems.qp_files import find_problems, read_problem, read_problems
from lqpbench.verify.oracles.exact import solve_exact
from lqpbench.verify.oracles.residuals import objective

INF = np.inf
OBJECTIVE = {"P": np.array([[2.0, 1], [1, 2]]), "q": np.array([1.0, -1])}
TWO_SIDED = {
    "P": sparse.csc_matrix(OBJECTIVE["P"]),
    "q": np.array([[1], [2]], dtype=np.uint8),
    "A": sparse.csc_matrix([[1.0, 1], [1, 2], [3, 4], [5, 6], [1, 0], [0, 1]]),
    "l": np.array([[1], [2], [-1e20], [-1e20], [0], [-1e20]]),
    "u": np.array([[1], [3], [4], [1e20], [1e20], [9]]),
    "r": 5,
}


@pytest.fixture
def npz(tmp_path):
    def save(**arrays):
        np.savez(tmp_path / "mine.npz", **OBJECTIVE | arrays)
        return tmp_path / "mine.npz"

    return save


@pytest.fixture(params=[False, True], ids=["plain", "compressed"])
def mat(tmp_path, request):
    def save(**arrays):
        io.savemat(tmp_path / "mine.mat", TWO_SIDED | arrays, do_compression=request.param)
        return tmp_path / "mine.mat"

    return save


def lists(qp):
    return {name: value.tolist() for name, value in qp.present().items()}


def test_two_sided_rows_become_equalities_inequalities_and_a_box(mat):
    assert lists(read_problem(mat())) == {
        "Q": [[[2, 1], [1, 2]]],
        "p": [[1, 2]],
        "G": [[[1, 2], [3, 4], [-1, -2]]],
        "h": [[3, 4, -2]],
        "A": [[[1, 1]]],
        "b": [[1]],
        "lb": [[0, -INF]],
        "ub": [[INF, 9]],
    }


def test_the_oldest_mat_format_holds_the_same_problem(mat, tmp_path):
    io.savemat(tmp_path / "old.mat", TWO_SIDED, format="4")
    assert lists(read_problem(tmp_path / "old.mat")) == lists(read_problem(mat()))


@pytest.mark.parametrize(
    "head", [b"# Created by Octave 9.1.0\n", b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM"]
)
def test_other_mat_formats_get_the_way_to_save_them(head, tmp_path):
    (tmp_path / "mine.mat").write_bytes(head)
    with pytest.raises(InputError, match="save it again with -v7"):
        read_problem(tmp_path / "mine.mat")


def test_last_rows_that_are_no_identity_stay_rows_and_unsigned_limits_negate(mat):
    qp = read_problem(mat(A=np.array([[0, 1], [1, 0]]), l=np.uint8([1, 2]), u=[1e20, 1e20]))
    assert (qp.lb, qp.G.tolist(), qp.h.tolist()) == (None, [[[0, -1], [-1, 0]]], [[-1, -2]])


def test_none_and_empty_blocks_are_absent_and_one_row_may_be_a_vector(npz):
    qp = read_problem(npz(G=[1, 2], h=3, A=np.zeros((0, 2)), b=[], lb=None, ub=4, note="hello"))
    expected = {"G": [[[1, 2]]], "h": [[3]], "ub": [[4, 4]]}
    assert lists(qp) == {"Q": [[[2, 1], [1, 2]]], "p": [[1, -1]], **expected}


def test_the_docs_example_is_a_batch(tmp_path, monkeypatch):
    page = (Path(__file__).parents[2] / "docs/problem-files.md").read_text()
    monkeypatch.chdir(tmp_path)
    exec(page.split("## Saving a problem")[1].split("```python")[1].split("```")[0], {})
    qp = read_problem("mine.npz")
    assert (qp.p.shape, qp.shared()) == ((32, 3), ["Q", "A", "b", "lb"])


def test_a_batch_keeps_shared_inputs_shared(npz):
    qp = read_problem(npz(A=[[1, 1]], b=[[1], [2], [3]], lb=[[0], [0]]))
    assert (qp.batch_shape, qp.shared()) == ((3,), ["Q", "A", "lb"])
    assert qp.b.tolist() == [[1], [2], [3]]


def test_byte_order_memory_order_and_precision_do_not_matter(npz):
    G = np.array([[1, 2], [3, 4]])
    plain = lists(read_problem(npz(G=G, h=[1, 2])))
    assert lists(read_problem(npz(G=np.asfortranarray(G, ">f4"), h=np.int8([1, 2])))) == plain


def test_no_pickle_is_run_or_taken_for_none(npz, tmp_path):
    class Trap:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "ran"),)

    for G in (Trap(), sparse.csc_matrix(np.eye(2)), [None, None]):
        with pytest.raises(InputError, match="G is a pickled object"):
            read_problem(npz(G=G, h=None))
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize(
    ("arrays", "message"),
    [
        ({"P": None}, "has no P"),
        ({"q": [1, 2, 3]}, r"q has shape \(3,\) but P has 2"),
        ({"G": np.eye(2)}, "G was given without h"),
        ({"q": [1, np.nan]}, r"q\[1\] is NaN"),
        ({"lb": [0, 2], "ub": [1, 1]}, "bounds cross"),
        ({"q": [1j, 0]}, "real numbers"),
        ({"q": np.ones((2, 3, 2))}, "one dimension"),
        ({"P": [[2, 1], [0, 2]]}, "triangular"),
        ({"P": [[[2, 1], [1, 2]], [[2, 1], [0, 2]]]}, "triangular"),
        *(
            ({name: [1, 1]}, f"{name} looks like problem data")
            for name in ("Aeq", "A_ineq", "C", "H", "LB", "lbA", "xl", "x_max", "lower_bounds")
        ),
        ({"A": [[1, 1], [INF, 1]], "l": [0, 0], "u": [0, 1]}, r"A\[1, 0\] is inf"),
        ({"Q": np.eye(2)}, "both P and Q"),
        ({"l": [0, 0]}, "not of the form"),
        ({"A": np.eye(2), "l": [0, np.nan], "u": [1, 1]}, r"l\[1\] is nan"),
        ({"A": np.eye(3), "l": [0, 0], "u": [1, 1]}, r"A is \(3, 3\)"),
    ],
)
def test_wrong_contents_name_the_file_and_the_cause(npz, arrays, message):
    with pytest.raises(InputError, match=rf"mine\.npz: .*{message}"):
        read_problem(npz(**arrays))


def test_sizes_are_refused_from_the_headers(tmp_path):
    with zipfile.ZipFile(tmp_path / "big.npz", "w") as archive, archive.open("P.npy", "w") as file:
        header = {"descr": "<f8", "fortran_order": False, "shape": (10**5, 10**5)}
        npy.write_array_header_1_0(file, header)
    io.savemat(tmp_path / "big.mat", {"P": sparse.eye(10**5), "q": np.ones(10**5)})
    for path in (tmp_path / "big.npz", tmp_path / "big.mat"):
        with pytest.raises(InputError, match=r"74\.5 GiB when dense, and the limit is 2 GiB"):
            read_problem(path)


def test_damage_never_crashes(mat, npz):
    for path in (mat(), npz()):
        whole = path.read_bytes()
        for length in (0, 50, len(whole) // 2):
            path.write_bytes(whole[:length])
            with pytest.raises(InputError, match=path.name):
                read_problem(path)
        for position in range(128, len(whole), 4):
            path.write_bytes(whole[:position] + b"\xee" + whole[position + 1 :])
            with suppress(InputError):
                assert read_problem(path).n == 2


def test_folders_are_searched_and_names_stay_apart(tmp_path):
    for name in ("a/x.npz", "b/x.MAT", "b/._x.mat", "b/notes.txt"):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).touch()
    found = find_problems([tmp_path, tmp_path / "a/x.npz"])
    assert found == {"x": tmp_path / "a/x.npz", "x (2)": tmp_path / "b/x.MAT"}
    (tmp_path / "c").mkdir()
    for name, message in [("c", "holds no"), ("y.mat", "no such file"), ("b/notes.txt", "only")]:
        with pytest.raises(InputError, match=message):
            find_problems([tmp_path / name])


def test_public_problems_have_their_published_objectives(data_dir):
    problems = read_problems([data_dir / "maros_meszaros", data_dir / "mpc"])
    assert len(problems) == 42
    assert all(torch.equal(qp.Q, qp.Q.mT) for qp in problems.values())
    with (data_dir / "maros_meszaros/objectives.csv").open() as file:
        published = {row["name"]: float(row["objective"]) for row in csv.DictReader(file)}
    for name in ("HS21", "HS35", "HS53", "QPTEST", "LOTSCHD", "DUALC1", "CVXQP1_S"):
        found = objective(problems[name], solve_exact(problems[name]).z).item()
        assert found == pytest.approx(published[name], rel=1e-6)
