import subprocess
import sys
from dataclasses import replace

import pytest
import torch

from lqpbench import InputError
from lqpbench.adapters.builtin import BUILTIN
from lqpbench.adapters.registry import BUILTIN_NAMES, get_adapter, layer_names
from lqpbench.cli.main import main
from lqpbench.qp.problem import QP

PROBLEM = QP(torch.eye(2), torch.ones(2))
SOURCE = """
import torch

def function(Q, p, lb, tol=7.0):
    return tol * p

class Module(torch.nn.Module):
    capabilities = {"gradients": ["p"]}
    def __init__(self, tol=7.0):
        super().__init__()
        self.tol = tol
    def forward(self, Q, p, lb=None):
        return self.tol * p

class Forward(torch.nn.Module):
    def forward(self, Q, p, tol=7.0):
        return tol * p

class Halfway:
    def build(self, example, tol): ...

class Adapter:
    def version(self): return 3
    def install_hint(self): return "pip install mine"
    def build(self, example, tol): return lambda **qp: (tol or 7.0) * qp["p"]

class Needy:
    def __init__(self, n): ...

instance = Module(2.0)
number = 3
def misnamed(P, q): ...
def boastful(Q, p): ...
boastful.capabilities = {"inputs": ["Q", "x"]}
"""


@pytest.fixture
def project(tmp_path, monkeypatch):
    (tmp_path / "my_qp.py").write_text(SOURCE)
    (tmp_path / "broken_qp.py").write_text("import sys; sys.exit('no licence')")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", [entry for entry in sys.path if entry not in ("", ".")])
    yield tmp_path
    sys.modules.pop("my_qp", None)


def first_entry(adapter, tol):
    return adapter.build(PROBLEM, tol)(**PROBLEM._asdict())[0]


@pytest.mark.parametrize(
    "name", ["my_qp:function", "my_qp:Module", "my_qp:Forward", "my_qp.py:Adapter"]
)
def test_a_layer_in_the_current_directory_gets_the_tolerance(project, name):
    adapter = get_adapter(name)
    assert (adapter.name, first_entry(adapter, None), first_entry(adapter, 0.5)) == (name, 7, 0.5)


def test_capabilities_come_from_the_signature_and_the_declaration(project):
    adapter = get_adapter("my_qp:instance")
    assert first_entry(adapter, 0.5) == 2
    assert adapter.capabilities.inputs == ("Q", "p", "lb")
    assert adapter.capabilities.gradients == ("p",)
    assert adapter.capabilities.refusal(PROBLEM._replace(ub=PROBLEM.p)) == "does not take ub"


def test_an_object_is_wrapped():
    assert first_entry(get_adapter(lambda **qp: 4 * qp["p"]), 0.5) == 4
    assert get_adapter(get_adapter("qpth")).name == "qpth"


def test_a_file_is_never_taken_for_another_of_its_name(project):
    (project / "old").mkdir()
    (project / "old" / "my_qp.py").write_text(SOURCE)
    sys.path[:0] = [str(project / "old"), str(project)]
    with pytest.raises(InputError, match=r"finds .*old.my_qp\.py"):
        get_adapter("my_qp.py:function")


def test_an_adapters_version_is_text(project):
    assert get_adapter("my_qp:Adapter").version() == "3"


def test_an_edit_changes_the_version(project):
    before = get_adapter("my_qp:function").version()
    (project / "my_qp.py").write_text(SOURCE + "# edited")
    assert get_adapter("my_qp:function").version() != before


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("qpht", "did you mean 'qpth'"),
        ("my_qp:", "incomplete"),
        ("absent_qp:f", "No module named 'absent_qp'"),
        ("absent.py:f", "no file absent.py"),
        ("broken_qp:f", "SystemExit: no licence"),
        ("my_qp:absent", "nothing named absent"),
        ("my_qp:number", "cannot be called"),
        ("my_qp:Needy", "give its arguments defaults"),
        ("my_qp:Halfway", "lacks version and install_hint"),
        ("my_qp:misnamed", r"signature \(P, q\)"),
        ("my_qp:boastful", "capabilities .* are wrong"),
    ],
)
def test_a_wrong_name_says_why(project, name, message):
    with pytest.raises(InputError, match=message):
        get_adapter(name)


def test_entry_points_join_and_a_broken_one_hides_nothing(project, monkeypatch, capsys):
    info = project / "mine-1.0.dist-info"
    info.mkdir()
    (info / "METADATA").write_text("Name: mine\nVersion: 1.0\n")
    points = "[lqpbench.layers]\nmine = my_qp:function\nbad = broken_qp:f\n"
    (info / "entry_points.txt").write_text(points)
    monkeypatch.syspath_prepend(project)
    assert layer_names() == [*BUILTIN_NAMES, "bad", "mine"]
    assert first_entry(get_adapter("mine"), 0.5) == 0.5
    assert main(["layers"]) == 0
    printed = capsys.readouterr().out
    assert all(f"\n{name} " in printed for name in (*BUILTIN_NAMES, "mine"))
    assert "no licence" in printed
    assert main(["layers", "bad"]) == 2


def test_an_absent_peer_gives_its_install_command(monkeypatch, capsys):
    monkeypatch.setitem(BUILTIN, "qpth", replace(BUILTIN["qpth"], distributions=("absent",)))
    main(["layers"])
    assert "To install qpth: pip install --no-deps qpth" in capsys.readouterr().out
    with pytest.raises(InputError, match="pip install --no-deps qpth"):
        get_adapter("qpth").build(PROBLEM, None)


def test_listing_imports_no_library():
    script = "import sys; from lqpbench.cli.main import main; main(['layers']); print(*sys.modules)"
    printed = subprocess.run([sys.executable, "-c", script], capture_output=True, check=True).stdout
    assert not {b"torch", b"qpth", b"cvxpy", b"moreau"} & set(printed.splitlines()[-1].split())
