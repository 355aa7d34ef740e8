"""A correct layer in a few lines, written apart from the oracles: autograd through a KKT solve."""

import daqp
import numpy as np
import torch

from lqpbench.verify import QP


def sound(Q, p, G=None, h=None, A=None, b=None, lb=None, ub=None, *, lenient=False, touching=0.0):
    """`lenient` ignores infeasibility, and `touching` counts a slack that small as active."""
    qp = QP(Q, p, G, h, A, b, lb, ub)
    n, batch = qp.n, qp.batch_shape
    eye = torch.eye(n, dtype=Q.dtype)
    blocks = [(A, b), (G, h), (-eye, None if lb is None else -lb), (eye, ub), (eye[:0], p[..., :0])]
    blocks = [(rows, limits) for rows, limits in blocks if limits is not None]
    C = torch.cat([rows.expand(*batch, -1, n) for rows, _ in blocks], -2).double()
    d = torch.cat([limits.expand(*batch, -1) for _, limits in blocks], -1).double()
    H, f = ((Q + Q.mT) / 2).expand(*batch, n, n).double(), p.expand(*batch, n).double()
    active = _active_set(H, f, C, d, 0 if b is None else b.shape[-1], lenient)
    z = _on_active_set(H, f, C, d, active)
    if touching:
        near = (d - (C @ z[..., None])[..., 0]) < touching
        other = _on_active_set(H, f, C, d, active | near)
        z = z.detach() + (other - other.detach())
    return z.to(Q.dtype)


def _on_active_set(H, f, C, d, active):
    rows = C * active[..., None]
    top = torch.cat([H, rows.mT], -1)
    bottom = torch.cat([rows, torch.diag_embed((~active).double())], -1)
    rhs = torch.cat([-f, d.where(active, 0)], -1)
    return torch.linalg.solve(torch.cat([top, bottom], -2), rhs[..., None])[..., : f.shape[-1], 0]


def _active_set(H, f, C, d, equalities, lenient):
    H, f, C, d = (np.array(tensor.detach().numpy(), order="C") for tensor in (H, f, C, d))
    equal = np.arange(d.shape[-1]) < equalities
    active = np.zeros(d.shape, bool)
    for i in np.ndindex(d.shape[:-1]) if d.size else ():
        lower, sense = np.where(equal, d[i], -1e30), (5 * equal).astype(np.intc)
        upper = d[i].clip(max=1e30)
        _, _, flag, info = daqp.solve(H[i], f[i], C[i], upper, lower, sense, primal_tol=1e-10)
        if flag != 1 and not lenient:
            raise RuntimeError(f"member {i} is infeasible")
        active[i] = (equal | (np.array(info["lam"]) != 0)) & (flag == 1)
    return torch.from_numpy(active)


def in_backward(tensor, change):
    """`tensor`, with `change` applied to its gradient."""
    if tensor is None or not tensor.requires_grad:
        return tensor
    view = tensor.view_as(tensor)
    view.register_hook(change)
    return view


def with_gradient(name, change, when=lambda qp: True):
    """The sound layer, except for the gradient of one input."""

    def layer(**inputs):
        if when(QP(**inputs)):
            inputs[name] = in_backward(inputs[name], change)
        return sound(**inputs)

    return layer


def with_cotangent(change):
    return lambda **inputs: in_backward(sound(**inputs), change)


def with_solution(change):
    """The sound layer's backward pass behind another z."""

    def layer(**inputs):
        z = sound(**inputs)
        return change(z.detach()) + (z - z.detach())

    return layer
