"""The names of the built-in environments. It imports none of them, so start-up stays quick."""

import gymnasium

BUILT_INS = {
    "admission": "olq_torch.envs.built_in.operations:Admission",
    "inventory": "olq_torch.envs.built_in.operations:Inventory",
    "attempts": "olq_torch.envs.built_in.operations:Attempts",
    "access-control": "olq_torch.envs.built_in.operations:AccessControl",
    "river-swim": "olq_torch.envs.built_in.synthetic:RiverSwim",
    "jump-river": "olq_torch.envs.built_in.synthetic:JumpRiver",
    "two-room": "olq_torch.envs.built_in.gridworlds:TwoRoom",
    "four-room": "olq_torch.envs.built_in.gridworlds:FourRoom",
    "gridworld": "olq_torch.envs.built_in.gridworlds:RandomGrid",
    "random": "olq_torch.envs.built_in.synthetic:RandomMDP",
    "episodic": "olq_torch.envs.built_in.synthetic:Episodic",
    "deep-sea": "olq_torch.envs.built_in.synthetic:DeepSea",
    "lost-sales": "olq_torch.envs.built_in.lost_sales:LostSales",
}


def gymnasium_id(name: str) -> str:
    return f"olq/{name.title().replace('-', '')}-v0"


def register_all() -> None:
    for name in BUILT_INS:
        if gymnasium_id(name) not in gymnasium.registry:
            entry_point = "olq_torch.envs.factory:build"
            gymnasium.register(gymnasium_id(name), entry_point, kwargs={"name": name})
