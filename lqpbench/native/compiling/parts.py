"""Compiled code in transit: from the compiling process, and to and from the cache.

Running damaged code would crash the process, so a part carries a digest from the moment it is made.
"""

import hashlib
import json
import re
from base64 import b64decode, b64encode
from typing import NamedTuple

_SEALED = re.compile(rb"lqpbench-part ([0-9a-f]{64}) (\[.*\])")


class Part(NamedTuple):
    """An object file, with the symbols that it defines and those that it takes from elsewhere."""

    code: bytes
    defines: list[str]
    needs: list[str]

    def sealed(self) -> bytes:
        """One line of text."""
        body = json.dumps([b64encode(self.code).decode(), self.defines, self.needs]).encode()
        return b"lqpbench-part %s %s\n" % (_digest(body), body)


def intact_parts(text: bytes) -> list[Part]:
    """Passes over all else, such as a banner that Python printed as it started."""
    bodies = [body for digest, body in _SEALED.findall(text) if _digest(body) == digest]
    return [Part(b64decode(code), *symbols) for code, *symbols in map(json.loads, bodies)]


def _digest(body: bytes) -> bytes:
    return hashlib.sha256(body).hexdigest().encode()
