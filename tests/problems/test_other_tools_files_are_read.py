import gzip

import numpy as np
import pytest
import torch
from scipy import io, sparse

from lqpbench.problems.qp_files import (
    Unreadable,
    find_problems,
    load_problem,
    read_problem,
    read_problems,
)

INF = np.inf
EXPECTED = {
    "Q": [[[8, 2], [2, 10]]],
    "p": [[1.5, -2]],
    "G": [[[1, 2.25], [-1, -2.25], [-0.5, 0]]],
    "h": [[12, 8, 3]],
    "A": [[[1, -1]]],
    "b": [[1]],
    "lb": [[0, -INF]],
    "ub": [[20, INF]],
}
QPS = """NAME          SMALL
ROWS
 N  COST
 L  R1
 E  R2
 G  R3
COLUMNS
    X1        COST      1.5            R1        1.0
    X1        R2        1.0            R3        0.5
    X2        COST      -2.0           R1        2.25
    X2        R2        -1.0
RHS
    RHS       R1        12.0           R2        1.0
    RHS       R3        -3.0
RANGES
    RNG       R1        20.0
BOUNDS
 UP BND       X1        20.0
 FR BND       X2
QUADOBJ
    X1        X1        8.0
    X1        X2        2.0
    X2        X2        10.0
ENDATA
"""
LP = r"""\ a comment
Maximize
 value: - 1.5 x + 2 y + 7 - [ 8 x^2 + 4 x * y + 10 y^2 ] / 2
Subject To
 above: x + 2.25 y <= 12
 below: x + 2.25 y >= -8
 half: 0.5 x >= -3
 gap: x - y = 1
Bounds
 x <= 20
 y free
End
"""
P, ROWS = np.array([[8.0, 2], [2, 10]]), np.array([[1, 2.25], [0.5, 0]])
COMMON = {"A": np.array([[1.0, -1]]), "b": [1]}
PIQP = COMMON | {"P": np.triu(P), "c": [1.5, -2]}
PROXSUITE = COMMON | {"C": ROWS, "l": [-8, -3], "u": [12, 1e20]}
PROXSUITE |= {"l_box": [0, -INF], "u_box": [20, INF]}
LAYOUTS = {
    "piqp": PIQP
    | {"G": ROWS, "h_l": [-8, -3], "h_u": [12, 1e30], "x_l": [0, -1e30], "x_u": [20, 1e30]},
    "older piqp": PIQP
    | {"G": np.array(EXPECTED["G"][0]), "h": [12, 8, 3], "x_lb": [0, -INF], "x_ub": [20, INF]},
    "proxsuite": PROXSUITE | {"H": P, "g": [1.5, -2]},
    "proxsuite's tests": PROXSUITE | {"P": P, "q": [1.5, -2]},
}


def lists(qp):
    return {name: value.tolist() for name, value in qp.present().items()}


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("form", [np.array, sparse.csc_matrix])
@pytest.mark.parametrize("vectors", ["row", "column"])
def test_piqp_and_proxsuite_files_hold_the_same_problem(layout, form, vectors, tmp_path):
    arrays = {k: form(x) if k.isupper() else x for k, x in LAYOUTS[layout].items()}
    io.savemat(tmp_path / "x.mat", arrays, oned_as=vectors)
    assert lists(read_problem(tmp_path / "x.mat")) == EXPECTED
    qp = load_problem(tmp_path / "x.mat").qp
    assert {qp.Q.is_sparse, qp.G.is_sparse, qp.A.is_sparse} == {form is not np.array}


def test_piqp_s_empty_blocks_are_absent(tmp_path):
    empty = {name: np.zeros((0, 1)) for name in ("b", "h_l", "h_u")}
    empty |= {name: sparse.csc_matrix((0, 2)) for name in "AG"}
    io.savemat(tmp_path / "x.mat", PIQP | empty | {"P": sparse.csc_matrix((2, 2))})
    assert lists(read_problem(tmp_path / "x.mat")) == {"Q": [[[0, 0], [0, 0]]], "p": [[1.5, -2]]}


@pytest.mark.parametrize(
    ("name", "data"),
    [
        ("x.QPS", QPS.encode()),
        ("x.mps", QPS.replace("\n", "\r\n").encode("utf-8-sig")),
        ("x.mps.gz", gzip.compress(QPS.encode(), mtime=0)),
        ("x.lp", LP.encode()),
        ("x.lp", LP.replace("comment", "caf\xe9").encode("utf-16")),
    ],
    ids=["qps", "windows", "compressed", "lp", "utf-16"],
)
def test_models_hold_the_same_problem(name, data, tmp_path, capfd):
    (tmp_path / name).write_bytes(data)
    assert lists(read_problems([tmp_path])["x"]) == EXPECTED
    assert load_problem(tmp_path / name).qp.Q.is_sparse
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize(
    ("name", "text", "reason"),
    [
        ("x.qps", QPS.split("QUADOBJ")[0], "no ENDATA line"),
        ("x.lp", LP.split("Bounds")[0], "no End line"),
        ("x.qps", QPS.replace("X2        R2", "X2        R9"), "R9"),
        ("x.qps", QPS.replace(" UP BND", " BV BND"), "integer variables"),
        ("x.lp", LP.replace("0.5 x >=", "[ x^2 ] <="), "cannot read it whole"),
        ("x.lp", "End", "no variables"),
    ],
    ids=["cut qps", "cut lp", "unknown row", "integer", "quadratic row", "empty"],
)
def test_a_model_is_never_read_in_part(name, text, reason, tmp_path):
    (tmp_path / name).write_text(text)
    assert reason in load_problem(tmp_path / name).reason


def test_a_sparse_batch_in_parts(tmp_path):
    G = {"G_indices": [[0, 1], [0, 0], [1, 0]], "G_values": [3, 4], "G_shape": [2, 1, 2], "h": [1]}
    np.savez(tmp_path / "x.npz", P=P, q=[0, 0], **G)
    qp = read_problem(tmp_path / "x.npz", sparse=True)
    assert (qp.G.is_sparse, qp.G.to_dense().tolist()) == (True, [[[0, 3]], [[4, 0]]])
    for fault, reason in [
        ({"G_shape": [2, 1, 1]}, "make no sparse matrix"),
        ({"G_values": [3, INF]}, "G[1, 0, 0] is not finite"),
        ({"G_shape": [10**9, 1, 2]}, "the limit is 2 GiB"),
    ]:
        np.savez(tmp_path / "x.npz", P=P, q=[0, 0], **G | fault)
        assert reason in load_problem(tmp_path / "x.npz").reason


def test_a_bad_file_gives_its_reason_and_a_large_sparse_one_stays_sparse(tmp_path):
    io.savemat(tmp_path / "large.mat", {"P": sparse.eye(10**5), "q": np.ones(10**5)})
    (tmp_path / "bad.mat").write_text("not a matrix")
    bad, large = map(load_problem, find_problems([tmp_path]).values())
    assert isinstance(bad, Unreadable)
    assert "bad.mat: it is damaged" in bad.reason
    assert torch.equal(large.qp.Q.values(), large.qp.p[0])


def test_large_public_problems_load_sparse(data_dir):
    path = data_dir / "maros_meszaros_large/BOYD2.mat"
    qp, stored = read_problem(path, sparse=True), io.loadmat(path)
    z = np.random.default_rng(0).normal(size=qp.n)
    rows, lower, upper = stored["A"] @ z, stored["l"].ravel(), stored["u"].ravel()
    expected = np.maximum(0, np.maximum(rows - upper, lower - rows)).sum()
    z = torch.from_numpy(z)
    excess = [qp.G @ z - qp.h[0], (qp.A @ z - qp.b[0]).abs(), qp.lb[0] - z]
    assert torch.cat(excess).clamp(min=0).sum().item() == pytest.approx(expected, rel=1e-12)
