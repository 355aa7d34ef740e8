"""QPs on top of a network's features: kjunelee/MetaOptNet, icoz69/DeepEMD, SimplexLab/TorchJD."""

import torch
from torch import Tensor

from lqpbench.problems.workloads.parts import Inputs, Random, eye, full, margins, pack, workload

_WAYS = 5
_EMBEDDING = 2560
_PATCHES = 25


def _episodes(seed: int, batch: int, shots: int) -> tuple[Tensor, Tensor]:
    """Float32 Gram matrices of non-negative clustered embeddings, and one-hot labels."""
    rng, labels, samples = Random(seed), torch.arange(_WAYS).repeat(shots), _WAYS * shots
    latent = rng.normal(batch, _WAYS, 24)[:, labels] + rng.normal(batch, samples, 24)
    signal = latent @ rng.normal(24, _EMBEDDING) / 7
    features = (0.3 * (signal + 0.2 * rng.normal(batch, samples, _EMBEDDING)).relu()).float()
    return (features @ features.mT).double(), eye(_WAYS)[labels]


@workload("Q")
def svm_cs_5shot(seed: int = 0, batch: int = 8) -> Inputs:
    """MetaOptNet's Crammer-Singer SVM, 5-way 5-shot: 125 bounds as rows, and 25 equalities."""
    gram, labels = _episodes(seed, batch, 5)
    n, samples = labels.numel(), len(labels)
    Q = torch.stack([torch.kron(member, eye(_WAYS)) for member in gram]) + eye(n)
    blocks = {"Q": Q, "p": -labels.flatten(), "G": eye(n), "h": 0.1 * labels.flatten()}
    blocks |= {"A": eye(samples).repeat_interleave(_WAYS, 1), "b": full(samples, 0)}
    return pack(blocks, torch.float32, batch=batch, repeat="pGhAb")


@workload("Q")
def ridge_head(seed: int = 0, batch: int = 8) -> Inputs:
    """MetaOptNet's ridge head, 5-way 15-shot: five members an episode, and 75 rows 0z <= 0."""
    gram, labels = _episodes(seed, batch, 15)
    Q, p = (gram + 50 * eye(75)).repeat(_WAYS, 1, 1), -2 * labels.T.repeat_interleave(batch, 0)
    blocks = {"Q": Q, "p": p, "G": 0 * eye(75), "h": full(75, 0)}
    return pack(blocks, torch.float32, batch=_WAYS * batch, repeat="Gh")


@workload("p", "h", "b")
def deepemd(seed: int = 0, batch: int = 8, ridge: float = 1e-6, side: int = _PATCHES) -> Inputs:
    """DeepEMD's transport with a ridge of 1e-6; its total mass, summed in float32, is often
    infeasible by 1e-6. The project's batch is 375."""
    rng, n = Random(seed), side * side
    patches = torch.nn.functional.normalize(rng.normal(2, batch, side, 16), dim=-1)
    cost = (1 - patches[0] @ patches[1].mT).float().flatten(1)
    mass = (0.5 + rng.normal(2, batch, side)).float().relu() + 1e-3
    mass = mass * side / mass.sum(-1, keepdim=True)
    G, h = torch.cat([-eye(n), margins(side)]), torch.cat([mass.new_zeros(batch, n), *mass], 1)
    total = {"A": full(n, 1)[None], "b": mass.sum(-1).amin(0)[:, None]}
    blocks = {"Q": ridge * eye(n), "p": cost, "G": G, "h": h, **total}
    return pack(blocks, batch=batch, repeat="QGA")


@workload("p", "h", "b")
def deepemd_feasible(seed: int = 0, batch: int = 1) -> Inputs:
    """DeepEMD's transport with the total mass summed in float64: 675 sparse rows."""
    blocks = deepemd(seed, batch)
    mass = blocks["h"][:, _PATCHES**2 :].view(batch, 2, _PATCHES)
    return blocks | {"b": mass.sum(2).amin(1, keepdim=True)}


@workload()
def upgrad_64(seed: int = 0, batch: int = 64) -> Inputs:
    """TorchJD's UPGrad on 64 losses: the members share a Q of rank 32 plus 1e-4 I."""
    jacobian = Random(seed).normal(64, 32).float()
    gram = jacobian @ jacobian.T
    Q = gram / gram.trace() + 1e-4 * eye(64).float()
    h = -eye(64)[torch.arange(batch) % 64] / 64
    return {"Q": Q.double(), "p": full(64, 0), "G": -eye(64), "h": h}
