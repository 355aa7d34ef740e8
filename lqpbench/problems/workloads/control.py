"""Control barrier functions (Weixy21/BarrierNet, yemam3/Mod-RL-RCBF), and linear MPC."""

import math

import torch

from lqpbench.problems.workloads.parts import Inputs, Random, box, eye, full, pack, workload


@workload("p", "h")
def barriernet_2d(seed: int = 0, batch: int = 64) -> Inputs:
    """BarrierNet's robot in the plane: two controls and one second-order barrier row."""
    rng = Random(seed)
    bearing, heading = rng.uniform(2, batch, high=2 * math.pi)
    distance, speed = rng.uniform(batch, low=6.1, high=12), rng.uniform(batch, high=4)
    along, across = (2 * distance * part(bearing - heading) for part in (torch.cos, torch.sin))
    gain = 4 * rng.normal(2, batch).sigmoid()
    h = 2 * speed**2 + gain.sum(0) * speed * along + gain.prod(0) * (distance**2 - 36)
    G = -torch.stack([speed * across, along], 1)[:, None]
    blocks = {"Q": eye(2), "p": rng.normal(batch, 2), "G": G, "h": h[:, None]}
    return pack(blocks, batch=batch, repeat="Q")


@workload("G", "h")
def rcbf_unicycle(seed: int = 0, batch: int = 256) -> Inputs:
    """The safety layer of Mod-RL-RCBF's unicycle: nine rows, Q = diag(1, 1e-2, 1e5) and p = 0."""
    rng = Random(seed)
    hazards = 1.5 * torch.tensor([[0, 0], [-1, 1], [-1, -1], [1, -1], [1, 1]], dtype=torch.float64)
    offset = rng.uniform(batch, 1, 2, low=-3, high=3) - hazards
    angle, action = rng.uniform(batch, high=2 * math.pi), rng.uniform(batch, 2, low=-1)
    drive = torch.stack([angle.cos(), -0.03 * angle.sin(), angle.sin(), 0.03 * angle.cos()], 1)
    slope = offset @ drive.view(batch, 2, 2)
    barrier = 0.5 * (offset.square().sum(2) - 0.72**2)
    limits, room = box(-2.5 - action, 2.5 - action)
    G = slope.new_zeros(batch, 9, 3)
    G[:, :5, :2], G[:, :5, 2], G[:, 5:, :2] = -slope, -1, limits
    h = torch.cat([20 * barrier**3 + (slope @ action[..., None])[..., 0], room], 1)
    size = torch.maximum(G.abs().amax(2), h.abs())
    Q = torch.tensor([1, 1e-2, 1e5], dtype=torch.float32).diag()
    blocks = {"Q": Q, "p": full(3, 0), "G": G / size[..., None], "h": h / size}
    return pack(blocks, batch=batch, repeat="Qp")


def linear_mpc(seed: int, batch: int, states: int, controls: int, horizon: int) -> Inputs:
    """z holds every step's state, then every step's control. Members differ in their start."""
    rng = Random(seed)
    drift = eye(states) + 0.2 * rng.normal(states, states) / math.sqrt(states)
    drift /= torch.linalg.eigvals(drift).abs().max()
    shift = torch.diag(full(horizon - 1, 1), -1)
    dynamics = eye(states * horizon) - torch.kron(shift, drift.contiguous())
    A = torch.cat([dynamics, -torch.kron(eye(horizon), 0.3 * rng.normal(states, controls))], 1)
    b = A.new_zeros(batch, states * horizon)
    b[:, :states] = 2 * rng.normal(batch, states) @ drift.T
    Q = torch.cat([full(states * horizon, 1), full(controls * horizon, 0.1)]).diag()
    pick = eye(len(Q))[states * horizon :]
    G, h = torch.cat([pick, -pick]), full(2 * controls * horizon, 0.5)
    return {"Q": Q, "p": Q.new_zeros(batch, len(Q)), "G": G, "h": h, "A": A, "b": b}


@workload("Q", "p", "b")
def mpc_10(seed: int = 0, batch: int = 32) -> Inputs:
    """Linear MPC with bounded controls: 4 states, 2 controls and a horizon of 10."""
    return linear_mpc(seed, batch, 4, 2, 10)


@workload("Q", "p", "b")
def mpc_50(seed: int = 0, batch: int = 32) -> Inputs:
    """Linear MPC with bounded controls: 12 states, 4 controls and a horizon of 50."""
    return linear_mpc(seed, batch, 12, 4, 50)
