"""Other libraries' interfaces over `QPLayer`. Change the import, and keep the rest."""

from lqpbench.compat.cvxpylayers import CvxpyLayer
from lqpbench.compat.qpth import QPFunction, QPSolvers, SpQPFunction

__all__ = ["CvxpyLayer", "QPFunction", "QPSolvers", "SpQPFunction"]
