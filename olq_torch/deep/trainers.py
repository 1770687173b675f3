"""Two ways to train the same network: with torch, for any torso, or compiled, for dense ones."""

import copy
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import nn

from olq_torch.core.errors import unknown
from olq_torch.core.options import import_object
from olq_torch.deep import kernel
from olq_torch.deep.network import DenseTorso, QNetwork
from olq_torch.deep.options import DeepOptions
from olq_torch.deep.target import FrozenValue
from olq_torch.deep.update import Batch, sweep_heads


class TorchTrainer:
    """Holds the network, V̄ and the optimiser. Takes and returns NumPy arrays."""

    def __init__(self, network: QNetwork, options: DeepOptions) -> None:
        self.network = network
        self.v_target = FrozenValue(network).to(network.weight.device)
        self.optimizer = _make_optimizer(options.optimizer, network, options.learning_rate)
        self._backward = options.update == "backward"

    def tensor(self, array: np.ndarray) -> torch.Tensor:
        return torch.from_numpy(array).to(self.network.weight.device)

    @torch.no_grad()
    def q(self, inputs: np.ndarray) -> np.ndarray:
        """[H, A, B]."""
        return self.network(self.tensor(inputs)).cpu().numpy()

    def train(self, batch: Batch) -> float:
        batch = Batch(*map(self.tensor, batch))
        loss = sweep_heads(self.network, self.v_target, batch, self._backward)
        self.optimizer.zero_grad()
        loss.backward()
        self.optimizer.step()
        return loss.item()

    def warm_up(self, batch: Batch) -> None:
        """Do any slow first-time work now, without learning from `batch`."""

    def state_dict(self) -> dict[str, Any]:
        return {name: copy.deepcopy(part.state_dict()) for name, part in self._parts().items()}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        for name, part in self._parts().items():
            part.load_state_dict(copy.deepcopy(state[name]))

    def _parts(self) -> dict[str, Any]:
        return {"network": self.network, "v_target": self.v_target, "optimizer": self.optimizer}


class CompiledTrainer(TorchTrainer):
    """Works on the memory of the same tensors, so either trainer can load the other's state."""

    def q(self, inputs: np.ndarray) -> np.ndarray:
        values = kernel.head_values(self._views["layers"], inputs)
        return values.T.reshape(-1, self._actions, len(inputs))

    def train(self, batch: Batch) -> float:
        v = self._views
        ceiling, level = (float(x[0]) for x in v["bounds"])
        loss = kernel.gradients(
            v["layers"], v["frozen"], ceiling, level, batch, self._backward, v["slopes"]
        )
        rate = self.optimizer.param_groups[0]["lr"]
        kernel.adam_step(v["layers"], v["slopes"], v["exp_avg"], v["exp_avg_sq"], v["step"], rate)
        return loss

    def warm_up(self, batch: Batch) -> None:
        spare = copy.deepcopy(self)
        spare.q(batch.inputs)
        spare.train(batch)

    def load_state_dict(self, state: dict[str, Any]) -> None:
        super().load_state_dict(state)
        vars(self).pop("_views", None)  # the optimiser now has other tensors

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_views"}

    @cached_property
    def _actions(self) -> int:
        return self.network.weight.shape[1]

    @cached_property
    def _views(self) -> dict[str, kernel.Arrays]:
        parameters, adam = list(self.network.parameters()), self.optimizer.state
        for p in parameters:  # Adam would make these in its first step
            zeros = {"exp_avg": torch.zeros_like(p), "exp_avg_sq": torch.zeros_like(p)}
            adam[p] = adam.get(p) or {"step": torch.tensor(0.0), **zeros}
        tensors: dict[str, list[Any]] = {
            "layers": parameters,
            "frozen": list(self.v_target.parameters()),
            "bounds": [self.v_target.ceiling, self.v_target.level],
            "slopes": [torch.zeros_like(p) for p in parameters],
            **{
                key: [adam[p][key] for p in parameters] for key in ("step", "exp_avg", "exp_avg_sq")
            },
        }
        return {k: tuple(t.detach().numpy().reshape(-1) for t in ts) for k, ts in tensors.items()}


def make_trainer(network: QNetwork, options: DeepOptions) -> TorchTrainer:
    plain = type(network.torso) is DenseTorso and options.optimizer == "adam"
    compiled = options.compiled and plain and network.weight.device.type == "cpu"
    return (CompiledTrainer if compiled else TorchTrainer)(network, options)


def _make_optimizer(choice: Any, network: nn.Module, rate: float) -> Any:
    if choice == "adam":
        return torch.optim.Adam(network.parameters(), lr=rate, fused=True)
    if isinstance(choice, str) and ":" not in choice:
        raise unknown("optimizer", choice, ["adam", "torch.optim:RMSprop", "torch.optim:SGD"])
    factory = import_object(choice) if isinstance(choice, str) else choice
    return factory(network.parameters(), lr=rate)
