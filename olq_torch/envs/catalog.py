"""The names of the built-in environments. It imports none of them, so start-up stays quick."""

import gymnasium

# Those that are given by their dynamics, and so have a native vector form.
SIMULATED = {
    "lost-sales": "olq_torch.envs.built_in.lost_sales:LostSales",
    "dual-sourcing": "olq_torch.envs.built_in.dual_sourcing:DualSourcing",
    "criss-cross": "olq_torch.envs.built_in.criss_cross:CrissCross",
    "reentrant": "olq_torch.envs.built_in.reentrant:Reentrant",
}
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
    **SIMULATED,
}


def gymnasium_id(name: str) -> str:
    return f"olq/{name.title().replace('-', '')}-v0"


def register_all() -> None:
    for name in BUILT_INS:
        if gymnasium_id(name) not in gymnasium.registry:
            vector_form = "olq_torch.envs.factory:build_vector" if name in SIMULATED else None
            gymnasium.register(
                gymnasium_id(name),
                entry_point="olq_torch.envs.factory:build",
                vector_entry_point=vector_form,
                kwargs={"name": name},
            )
