import math
import urllib.request
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from http.server import SimpleHTTPRequestHandler

import pytest
from asv.commands import preview
from asv.machine import Machine, MachineCollection
from asv_runner.benchmarks.mark import SkipNotImplemented

from benchmarks import asv_plugin
from benchmarks.figures import Figures
from benchmarks.grid import GRID
from lqpbench.adapters.builtin import STANDARD_NAMES

CASE = ("lqp", 10, 8, 1e-5)


def tracked(stored, method):
    figures, rows = Figures(), {CASE: stored}
    figures.setup(rows, *CASE)
    return getattr(figures, method)(rows, *CASE)


def test_figures_are_floats_and_rounding_noise_is_floored(row):
    assert repr(tracked(row(), "track_saved_bytes")) == "10000.0"
    assert tracked(row(), "track_gradient_error") == 1e-12


@pytest.mark.parametrize(
    ("change", "raised"),
    [
        ({"gradient_error": math.inf}, ArithmeticError),
        ({"reason": "NaN or infinity in z"}, RuntimeError),
        ({"status": "crash"}, RuntimeError),
        ({"batch_used": 2}, MemoryError),
        ({"status": "skipped"}, NotImplementedError),
        ({"gradient_error": None}, SkipNotImplemented),
    ],
)
def test_only_an_absent_layer_or_figure_is_a_skip(row, change, raised):
    with pytest.raises(raised) as caught:
        tracked(row(**change), "track_gradient_error")
    assert caught.type is raised


def test_the_default_grid_varies_every_axis_for_every_layer():
    cases = [case for case in GRID.cases if GRID.includes(*case)]
    assert GRID.layers == STANDARD_NAMES
    assert all(len(set(axis)) > 1 for axis in zip(*cases, strict=True))


@pytest.fixture
def plugin(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setattr("sys.stdin.isatty", lambda: False)
    monkeypatch.setattr(preview, "create_httpd", preview.create_httpd)
    return asv_plugin.setup


def test_preview_listens_on_loopback_only(plugin, tmp_path):
    plugin()
    (tmp_path / "index.html").write_text("dashboard")
    server, address = preview.create_httpd(partial(SimpleHTTPRequestHandler, directory=tmp_path))
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with server, ThreadPoolExecutor() as pool:
        pool.submit(server.handle_request)
        with direct.open(address, timeout=30) as reply:
            assert reply.read() == b"dashboard"
        assert server.socket.getsockname()[0] == "127.0.0.1"


def test_a_machine_file_is_made_without_a_terminal_but_never_replaced(plugin):
    plugin()
    name = Machine.load().machine
    MachineCollection.save(name, {"machine": name, "cpu": "as the user wrote it"})
    plugin()
    assert Machine.load().cpu == "as the user wrote it"
