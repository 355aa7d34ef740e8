"""Hypothesis strategies for QPs whose solution, duals and active set are known.

@given(planted_problems(n=st.integers(2, 5), inequalities=0))
def test_solution(planted):
    assert torch.allclose(my_layer(**planted.qp._asdict()), planted.z)
"""

from dataclasses import fields
from typing import Any

from hypothesis import strategies as st

from lqpbench.problems.planted import Planted, Recipe, plant
from lqpbench.qp.errors import InputError
from lqpbench.qp.problem import QP

__all__ = ["Planted", "Recipe", "plant", "planted_problems", "qps", "recipes"]

# Each shrinks towards its first value, which is the easiest.
_DEFAULTS: dict[str, st.SearchStrategy[Any]] = {
    "n": st.integers(1, 8),
    "batch": st.sampled_from([1, 2, 3, 4, None]),
    "inequalities": st.integers(0, 6),
    "equalities": st.integers(0, 3),
    "bounds": st.sampled_from([(), ("lb",), ("ub",), ("lb", "ub")]),
    "shared": st.lists(st.sampled_from(QP._fields), unique=True).map(tuple),
    "infinite_share": st.sampled_from([0.0, 0.3, 1.0]),
    "condition": st.sampled_from([1.0, 10.0, 100.0, 1000.0]),
    "scale": st.sampled_from([1.0, 0.1, 10.0, 0.001, 1000.0]),
    "active_share": st.sampled_from([0.0, 0.3, 0.5, 0.8, 1.0]),
    "margin": st.sampled_from([0.3, 0.1, 0.01]),
    "dtype": st.just("float64"),
    "seed": st.integers(0, 2**31),
}


def recipes(**knobs: Any) -> st.SearchStrategy[Recipe]:
    """Draws `Recipe`s. Each keyword is a field of `Recipe`, given as a value or as a strategy.

    A drawn number of equalities is cut to n; a fixed one raises a drawn n to fit.
    """
    if unknown := knobs.keys() - {field.name for field in fields(Recipe)}:
        raise InputError(f"unknown keyword {min(unknown)!r}; choose from {', '.join(_DEFAULTS)}.")
    chosen = _DEFAULTS | knobs
    drawn = {name for name, knob in chosen.items() if isinstance(knob, st.SearchStrategy)}

    def build(values: dict[str, Any]) -> Recipe:
        if "equalities" in drawn:
            values["equalities"] = min(values["equalities"], values["n"])
        elif "n" in drawn:
            values["n"] = max(values["equalities"], values["n"])
        return Recipe(**values)

    parts = {name: knob if name in drawn else st.just(knob) for name, knob in chosen.items()}
    return st.fixed_dictionaries(parts).map(build)


def planted_problems(**knobs: Any) -> st.SearchStrategy[Planted]:
    """Draws problems with their answers. It takes the keywords of `recipes`."""
    return recipes(**knobs).map(plant)


def qps(**knobs: Any) -> st.SearchStrategy[QP]:
    """Draws feasible, strictly convex problems. It takes the keywords of `recipes`."""
    return planted_problems(**knobs).map(lambda planted: planted.qp)
