"""Two changes to asv itself, loaded through `plugins` in asv.conf.json."""

import sys
from http.server import ThreadingHTTPServer
from pathlib import Path

_LOOPBACK = "127.0.0.1"


def setup():
    # asv imports this file as a benchmark too, in environments that do not have asv.
    from asv.commands import preview
    from asv.machine import Machine, MachineCollection

    preview.create_httpd = _serve_on_loopback
    # With no terminal to ask its questions on, asv would stop for want of a machine file.
    can_ask = sys.stdin.isatty() and sys.stdout.isatty()
    if not can_ask and not Path(MachineCollection.get_machine_file_path()).exists():
        defaults = Machine.get_defaults()
        MachineCollection.save(defaults["machine"], defaults)


def _serve_on_loopback(handler, port=0):
    """`asv preview` prints a loopback address, but would listen on every interface."""
    server = ThreadingHTTPServer((_LOOPBACK, port), handler)
    return server, f"http://{_LOOPBACK}:{server.server_port}/"
