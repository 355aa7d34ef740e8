"""The layers under test, behind one protocol."""

from lqpbench.adapters.protocol import Capabilities

__all__ = ["Capabilities"]
