"""Verify a layer of your own, then benchmark it against `QPLayer`."""

import subprocess
import sys

from lqpbench import ADMMLayer
from lqpbench.verify import check_layer


def my_layer(Q, p, A, b, lb, ub):
    """Put your solver here. It gets the inputs that it names, and None for an absent one."""
    return ADMMLayer(backward="kkt", rho="auto", tol=1e-9)(Q, p, A=A, b=b, lb=lb, ub=ub)


if __name__ == "__main__":
    report = check_layer(my_layer)
    print(report, flush=True)
    if not report.passed:
        sys.exit("A wrong answer is never fast: fix the layer before you time it.")

    bench = [sys.executable, "-m", "lqpbench", "bench", "--sizes", "20", "--batch", "16"]
    subprocess.run([*bench, "--layers", "lqp", f"{__file__}:my_layer"], check=True)
