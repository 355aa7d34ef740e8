"""Layers with one fault each: (layer, the check and input that must fail, words of the report)."""

import torch

from lqpbench.verify import QP
from tests.verify.sound import in_backward, sound, with_cotangent, with_gradient, with_solution


def one_entry(gradient):
    wrong = gradient.clone()
    wrong[..., -1] *= 1.01
    return wrong


def averaged(**inputs):
    qp = QP(**inputs)
    for name in qp.shared():
        inputs[name] = in_backward(inputs[name], lambda g: g / qp.batch_shape.numel())
    return sound(**inputs)


def first_member_only(**inputs):
    qp = QP(**inputs)
    if "A" in qp.shared():
        rest = qp.A.detach().expand(qp.batch_shape[0] - 1, -1, -1)
        inputs["A"] = torch.cat([qp.A[None], rest])
    return sound(**inputs)


def swapped_bounds(**inputs):
    lb, ub = inputs["lb"], inputs["ub"]
    if lb is not None and ub is not None and lb.shape == ub.shape:
        inputs["lb"] = lb.detach() + (ub - ub.detach()).nan_to_num(0)
        inputs["ub"] = ub.detach() + (lb - lb.detach()).nan_to_num(0)
    return sound(**inputs)


def blind_to_active_rows(**inputs):
    z, other = sound(**inputs), sound(**inputs | {"G": None, "h": None})
    return z.detach() + (other - other.detach())


def nan_at_infinite_bounds(**inputs):
    ub = inputs["ub"]
    return sound(**inputs | {"ub": in_backward(ub, lambda g: g + 0 * ub.detach())})


def ridge(**inputs):
    Q = inputs["Q"]
    return sound(**inputs | {"Q": Q + 1e-3 * torch.eye(Q.shape[-1], dtype=Q.dtype)})


def overwrites_p(**inputs):
    z = sound(**inputs | {"p": inputs["p"].clone()})
    inputs["p"].data.neg_()
    return z


def needs_every_gradient(**inputs):
    if inputs["b"] is not None and not inputs["p"].requires_grad:
        inputs["b"] = in_backward(inputs["b"], torch.zeros_like)
    return sound(**inputs)


def leaks_between_members(gradient):
    return gradient + 0.01 * gradient.mean(0) if gradient.ndim > 1 else gradient


class StaleFactor:
    """Keeps Q for as long as its shape stays the same."""

    kept = None

    def __call__(self, **inputs):
        Q = inputs["Q"]
        if self.kept is None or (self.kept.shape, self.kept.dtype) != (Q.shape, Q.dtype):
            self.kept = Q.detach()
        return sound(**inputs | {"Q": self.kept + (Q - Q.detach())})


class StateOnTheLayer:
    """Backward reads what the latest forward pass left behind."""

    def __call__(self, **inputs):
        own = self.latest = inputs["Q"].detach().abs().max()
        return in_backward(sound(**inputs), lambda g: g * own / self.latest)


def lopsided(gradient):
    return 2 * gradient.triu(1) + gradient.diagonal(0, -2, -1).diag_embed()


def raises_when_shared(**inputs):
    if "G" in QP(**inputs).shared():
        torch.bmm(inputs["G"], inputs["Q"])
    return sound(**inputs)


def all_nan_if_one_is_infeasible(**inputs):
    try:
        return sound(**inputs)
    except RuntimeError:
        return sound(**inputs, lenient=True) * torch.nan


def noise(z):
    return z + 1e-2 * torch.rand_like(z)


FAULTS = {
    **{
        f"0.1% in {name}": (
            with_gradient(name, lambda g: g * 1.001),
            ("gradient", name),
            "1.001 times the right one",
        )
        for name in QP._fields
    },
    "1% in one entry": (with_gradient("p", one_entry), ("gradient", "p"), "only in entry"),
    "wrong sign": (with_gradient("b", torch.neg), ("finite-differences", "b"), "wrong sign"),
    "swapped bounds": (swapped_bounds, ("gradient", "lb"), "belongs to ub: swapped?"),
    "members' gradients mixed up": (
        with_gradient("h", lambda g: g.roll(1, 0)),
        ("independence", ""),
        "mixed up?",
    ),
    "members' solutions mixed up": (
        with_solution(lambda z: z.flip(0)),
        ("optimality", ""),
        "mixed up?",
    ),
    "members leak": (with_cotangent(leaks_between_members), ("independence", ""), "alone"),
    "shared inputs averaged": (averaged, ("shared", "Q"), "averaged over a batch of 3?"),
    "shared A from one member": (first_member_only, ("shared", "A"), "member 0 alone"),
    "backward blind to active rows": (blind_to_active_rows, ("gradient", "p"), "G is None"),
    "nearly active counts as active": (
        lambda **inputs: sound(**inputs, touching=1e-3),
        ("gradient", "p"),
        "0.0005 from a kink",
    ),
    "wrong only for a large n": (
        with_gradient("A", lambda g: g * 1.002, when=lambda qp: qp.n > 20),
        ("gradient", "A"),
        "40 variables",
    ),
    "wrong only when asked alone": (needs_every_gradient, ("gradient", "b"), "only b requires"),
    "NaN at infinite bounds": (nan_at_infinite_bounds, ("gradient", "ub"), "zero times infinity"),
    "Q's gradient in one triangle": (with_gradient("Q", lopsided), ("symmetry", "Q"), "skew"),
    "clipped cotangent": (
        with_cotangent(lambda g: g.clamp(-1e6, 1e6)),
        ("linearity", "p"),
        "clip",
    ),
    "small cotangent flushed": (
        with_cotangent(lambda g: g * (g.abs() > 1e-8)),
        ("linearity", "p"),
        "small values to zero",
    ),
    "hidden ridge": (ridge, ("optimality", ""), "a ridge?"),
    "upper bounds ignored": (
        lambda **inputs: sound(**inputs | {"ub": None}),
        ("feasibility", ""),
        "without ub: ignored?",
    ),
    "random": (with_solution(noise), ("repeatability", ""), "second call"),
    "stale factor": (StaleFactor(), ("optimality", ""), "should be"),
    "state on the layer": (StateOnTheLayer(), ("repeatability", ""), "not in ctx"),
    "always float64": (lambda **x: sound(**x).double(), ("dtype", "float32"), "z is float64"),
    "overwrites p": (overwrites_p, ("inputs-unchanged", ""), "wrote to p"),
    "silent when infeasible": (
        lambda **inputs: sound(**inputs, lenient=True),
        ("infeasible", ""),
        "no warning",
    ),
    "one infeasible spoils all": (all_nan_if_one_is_infeasible, ("infeasible", ""), "feasible m"),
    "raises when G is shared": (raises_when_shared, ("runs", ""), "always raises with G shared"),
    "detached": (lambda **x: sound(**x).detach(), ("gradient", "p"), "detached"),
    "NaN": (with_solution(lambda z: z * torch.nan), ("optimality", ""), "NaN"),
    "column vectors": (lambda **x: sound(**x)[..., None], ("runs", ""), "returned shape"),
    "a tuple": (lambda **x: (sound(**x), None), ("runs", ""), "return z alone"),
}
