"""Each peer's failure in the verdict matrix, by calling the library itself at tight settings.

Nothing here imports lqpbench. Each problem is so small that the right answer is plain to see.
"""

from importlib.util import find_spec

import cvxpy as cp
import torch
from cvxpylayers.torch import CvxpyLayer
from proxsuite.torch.qplayer import QPFunction as ProxQPFunction
from qpth.qp import QPFunction

torch.set_default_dtype(torch.float64)
ABSENT = torch.empty(0)


def show(what, found, right):
    print(f"{what}: {float(found):.6g}, and the right value is {right:.6g}")


def qpth_averages_shared_gradients():
    """Minimise z^2 + pz for three values of p. Each z is -p/Q, so d sum(z)/dQ = sum(p)/Q^2."""
    Q, p = torch.tensor([[2.0]], requires_grad=True), torch.tensor([[-2.0], [-4.0], [-6.0]])
    solve = QPFunction(eps=1e-14, maxIter=200, notImprovedLim=20)
    solve(Q, p, torch.ones(1, 1), torch.tensor([9.0]), ABSENT, ABSENT).sum().backward()
    show("qpth, the gradient of a Q that three members share", Q.grad, -3)


def cvxpylayers_drops_small_cotangents():
    """Minimise z^2/2 + pz, so that dz/dp = -1."""
    z, parameter = cp.Variable(1), cp.Parameter(1)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(z) / 2 + parameter @ z), [z <= 9])
    layer = CvxpyLayer(problem, [parameter], [z])
    tolerances = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), 1e-12)
    for settings in (
        {"solve_method": "SCS", "eps": 1e-12},
        {"solve_method": "Clarabel"} | tolerances,
    ):
        for weight in (1e-6, 1e-9):
            p = torch.tensor([-1.0], requires_grad=True)
            (weight * layer(p, solver_args=settings | {"mode": "dense"})[0]).sum().backward()
            what = f"cvxpylayers with {settings['solve_method']}, the gradient of {weight:g} z by p"
            show(what, p.grad, -weight)


def proxqp(G, lower, upper):
    """Minimise z^2/2 - 5z subject to lower <= Gz <= upper."""
    tight = dict.fromkeys(("eps", "eps_backward", "rho_backward", "mu_backward"), 1e-12)
    solve = ProxQPFunction(**tight)
    return solve(torch.eye(1), torch.tensor([-5.0]), ABSENT, ABSENT, G, lower, upper)[0]


def proxsuite_errs_behind_idle_rows():
    """The last row, z <= 1, holds z at its limit, so that dz/dlimit = 1."""
    for idle in (0, 2):
        G = torch.tensor([[0.1]] * idle + [[1.0]])
        upper = torch.ones(idle + 1, requires_grad=True)
        proxqp(G, torch.full((idle + 1,), -1e20), upper).sum().backward()
        show(
            f"proxsuite, the gradient of an active limit after {idle} idle rows", upper.grad[-1], 1
        )


def proxsuite_is_silent_when_infeasible():
    """The adapter reads the solver's status and raises, which the library's layer does not."""
    z = proxqp(torch.tensor([[1.0], [-1.0]]), torch.full((2,), -1e20), torch.tensor([1.0, -3.0]))
    print(f"proxsuite, z <= 1 and z >= 3: returns {z.item():.6g} with no warning")


def osqp_raises_on_a_zero_gradient():
    """Minimise z^2/2 + z with z <= 9, under a loss that ignores z."""
    from osqp.nn.torch import OSQP

    P, one = torch.ones(1, requires_grad=True), torch.ones(1)
    z = OSQP(([0], [0]), (1, 1), ([0], [0]), (1, 1))(P, one, one, -9 * one, 9 * one)
    try:
        (0 * z).sum().backward()
    except RuntimeError as error:
        print(f"osqp, a loss that ignores z: {error}")


def qpax_errs_in_the_gradient_of_g():
    """Minimise |z|^2/2 - 3 z[0] with G z <= 1 and G = (1, 0), so that dz[1]/dG[1] = -2."""
    import jax
    import qpax

    jax.config.update("jax_enable_x64", True)
    array, settings = jax.numpy.array, {"solver_tol": 1e-10, "target_kappa": 1e-9}
    others = jax.numpy.eye(2), array([-3.0, 0]), jax.numpy.zeros((0, 2)), array([])

    def second(G, backend):
        return qpax.solve_qp_primal(*others, G, array([1.0]), backend=backend, **settings)[1]

    for backend in "ei":
        gradient = jax.grad(second)(array([[1.0, 0]]), backend)
        show(f"qpax with backend {backend!r}, the gradient of G", gradient[0, 1], -2)


if __name__ == "__main__":
    qpth_averages_shared_gradients()
    cvxpylayers_drops_small_cotangents()
    proxsuite_errs_behind_idle_rows()
    proxsuite_is_silent_when_infeasible()
    osqp_raises_on_a_zero_gradient()
    if find_spec("qpax"):
        qpax_errs_in_the_gradient_of_g()
