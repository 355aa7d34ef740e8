"""Compiling, storing and loading, on a kernel so small that it compiles in a second."""

import ctypes
import os
import sys
import zipfile
from zipimport import zipimporter

import pytest
from llvmlite import binding

from lqpbench.cli import compile as command
from lqpbench.cli.main import main
from lqpbench.native import cache, library
from lqpbench.native.compiling import building, compiler
from lqpbench.native.library import KernelsUnavailableError, load_kernels
from lqpbench.native.target import portable_processor

ENTRIES = ("tiny_kernels.arithmetic.double",)
SOURCE = """
from lqpbench.native.language import kernel
from lqpbench.native.structs import Doubles

@kernel
def double(x: Doubles) -> None:
    x[0] *= 2
"""


def doubled(number):
    held = ctypes.c_double(number)
    load_kernels(ENTRIES)[0](ctypes.addressof(held))
    return held.value


@pytest.fixture(scope="module")
def parts(tmp_path_factory):
    """Compiled from a zip file, by a Python that prints as it starts."""
    folder = tmp_path_factory.mktemp("python")
    (folder / "sitecustomize.py").write_text("print('Welcome', end='', flush=True); print('!')")
    with zipfile.ZipFile(folder / "tiny.zip", "w") as archive:
        archive.writestr("tiny_kernels/__init__.py", "")
        archive.writestr("tiny_kernels/arithmetic.py", SOURCE)
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(folder)
        patch.syspath_prepend(folder / "tiny.zip")
        patch.setattr(compiler, "_MOST_PROCESSES", 1)
        yield compiler.compile_kernels(ENTRIES, 1, portable_processor())


@pytest.fixture(autouse=True)
def folder(parts, monkeypatch, tmp_path):
    monkeypatch.setenv("NUMBA_CACHE_DIR", os.fspath(tmp_path / "chosen"))
    monkeypatch.setenv("XDG_CACHE_HOME", os.fspath(tmp_path / "home"))
    monkeypatch.setattr(cache, "__file__", os.fspath(tmp_path / "package" / "cache.py"))
    monkeypatch.setattr(library, "_FAILURES", {})
    return tmp_path / "chosen"


@pytest.fixture
def builds(parts, monkeypatch):
    """Stands in for the compiler, and lists the processors that it was asked for."""
    calls = []
    monkeypatch.setattr(building, "compile_kernels", lambda *given: calls.append(given[2]) or parts)
    return calls


def test_a_second_load_takes_the_stored_code(builds, capsys):
    assert (doubled(3), doubled(4), len(builds)) == (6, 8, 1)
    assert capsys.readouterr().err.count("compiling the solver") == 1


@pytest.mark.parametrize(
    "damage",
    [
        lambda content: b"",
        lambda content: content[:-9],
        lambda content: content.splitlines(keepends=True)[0],
        lambda content: b"Welcome!\n" + content,
        lambda content: content.replace(b"AAAA", b"AAAB", 1),
        lambda content: content.replace(b"lqpbench-", b"lqpbench-other", 1),
    ],
)
def test_a_damaged_entry_is_built_again(builds, folder, damage):
    doubled(1)
    (stored,) = folder.iterdir()
    stored.write_bytes(damage(stored.read_bytes()))
    assert (doubled(3), doubled(4), len(builds)) == (6, 8, 2)


def test_an_edited_source_is_compiled_again(builds, monkeypatch):
    doubled(1)
    read = zipimporter.get_data
    monkeypatch.setattr(zipimporter, "get_data", lambda *given: read(*given) + b"# edited")
    doubled(1)
    assert len(builds) == 2


def test_an_unwritable_folder_falls_to_the_next(builds, tmp_path, capsys):
    for blocked, taken in (("chosen", "home/lqpbench"), ("home", "package/__pycache__")):
        if blocked == "home":
            (tmp_path / "home").rename(tmp_path / "moved")
        (tmp_path / blocked).touch()
        assert (doubled(3), doubled(4)) == (6, 8)
        assert str(tmp_path / taken) in capsys.readouterr().err
        assert len(list((tmp_path / taken).iterdir())) == 1
    assert len(builds) == 2


def test_no_writable_folder_only_costs_time(builds, monkeypatch, tmp_path, capsys):
    for name in ("chosen", "home", "package"):
        (tmp_path / name).touch()
    assert (doubled(3), doubled(4), len(builds)) == (6, 8, 2)
    monkeypatch.setattr(command, "KERNEL_SETS", {"tiny": (ENTRIES, 1)})
    assert main(["compile"]) == 2
    assert "no cache folder is writable" in capsys.readouterr().err


def test_code_compiled_ahead_serves_another_processor(builds, monkeypatch, folder, capsys):
    monkeypatch.setattr(command, "KERNEL_SETS", {"tiny": (ENTRIES, 1)})
    assert main(["compile", "--portable"]) == 0
    assert capsys.readouterr().out == f"tiny: {next(folder.iterdir())}\n"
    another = building.this_processor()._replace(name="another")
    monkeypatch.setattr(building, "this_processor", lambda: another)
    assert doubled(3) == 6
    assert builds == [portable_processor()]
    assert main(["compile"]) == 0
    assert builds[1:] == [another]


def forbid_executable_memory(monkeypatch, tmp_path, parts):
    def refuse():
        raise OSError(13, "cannot allocate executable memory")

    monkeypatch.setattr(binding, "check_jit_execution", refuse)


def embed_python(monkeypatch, tmp_path, parts):
    monkeypatch.setattr(sys, "executable", os.fspath(tmp_path / "uwsgi"))


def move_numba_s_interface(monkeypatch, tmp_path, parts):
    (tmp_path / "numba.py").touch()
    monkeypatch.syspath_prepend(tmp_path)


def need_numba_s_runtime(monkeypatch, tmp_path, parts):
    needy = [parts[0]._replace(needs=["numba_new_helper"])]
    monkeypatch.setattr(building, "compile_kernels", lambda *_: needy)


def lose_llvm(monkeypatch, tmp_path, parts):
    monkeypatch.setitem(sys.modules, "lqpbench.native.compiling.building", None)


@pytest.mark.parametrize(
    ("hinder", "cause"),
    [
        (forbid_executable_memory, "executable memory"),
        (embed_python, "embedded"),
        (move_numba_s_interface, "No module named 'numba.core'"),
        (need_numba_s_runtime, "lacks numba_new_helper"),
        (lose_llvm, "import of"),
    ],
)
def test_every_obstacle_is_one_error(hinder, cause, monkeypatch, tmp_path, parts, folder):
    hinder(monkeypatch, tmp_path, parts)
    with pytest.raises(KernelsUnavailableError, match=cause):
        load_kernels(ENTRIES)
    assert not list(folder.glob("*"))
    monkeypatch.delattr(library, "_build")  # It is not tried again.
    with pytest.raises(KernelsUnavailableError, match=cause):
        load_kernels(ENTRIES)
