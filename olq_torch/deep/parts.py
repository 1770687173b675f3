"""From the options to the parts: each is built in, or named as `module:Name`, or given."""

import copy
import math
from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor, nn

from olq_torch.core import limits
from olq_torch.core.errors import InputError, brief, unknown
from olq_torch.core.imports import import_object
from olq_torch.core.random import Purpose, derive_seed
from olq_torch.deep.actions import Actions
from olq_torch.deep.counts import CellCounts, Counts
from olq_torch.deep.descent import has_gradient_hooks
from olq_torch.deep.dueling import DuelingQNetwork
from olq_torch.deep.encoder import Encoder
from olq_torch.deep.execution import seeded
from olq_torch.deep.heads import QNetwork
from olq_torch.deep.replay import Replay
from olq_torch.deep.targets import td_targets
from olq_torch.deep.torsos import OneHot, make_torso
from olq_torch.deep.update import huber_loss, q_loss
from olq_torch.envs.spaces import Space

PLUGINS = ("encoder", "torso", "network", "counts", "counter", "replay", "target")
LOSSES = {"mse": q_loss, "huber": huber_loss}
BYTES_PER_WEIGHT = 20  # itself, its gradient, Adam's two moments and the target's copy
TYPICAL_WIDTH = 64
CONVOLVED_WIDTH = 16**3  # about the most that the built-in convolutions leave of a square image


def stream_seeds(seed: int) -> tuple[int, int]:
    """From an agent's seed: the seed of its first weights, and that of its draws."""
    return derive_seed(seed, Purpose.NETWORK), derive_seed(seed, Purpose.AGENT)


def own_part(kind: str, choice: Any, built_in: Sequence[str]) -> Any:
    """What the user supplied as this option, or None if it names a built-in part."""
    if isinstance(choice, nn.Module) and kind in ("encoder", "network", "target", "counts"):
        raise InputError(
            f"Give the {kind} as a class, or a function that makes it: each agent needs its own."
        )
    if not isinstance(choice, str):
        return choice
    if ":" in choice:
        return import_object(choice)
    if choice not in built_in:
        raise unknown(kind, choice, built_in)
    return None


def make(kind: str, choice: Any, base: type, *arguments: Any) -> Any:
    """The user's subclass of `base` if this option names one, or else `base` itself."""
    return checked_part(kind, (own_part(kind, choice, ["auto"]) or base)(*arguments), base)


def checked_part(kind: str, part: Any, base: type) -> Any:
    if not isinstance(part, base):
        raise InputError(f"The {kind} must extend olq_torch.deep.{base.__name__}: {brief(part)}.")
    return part


def make_encoder_and_torso(space: Space, options: Any) -> tuple[Encoder, Callable[[], nn.Module]]:
    """The encoder, and a function that makes torsos for it.

    A torso of the user's that cannot take structured inputs is offered flat ones.
    """
    o, own_encoder = options, own_part("encoder", options.encoder, ["structured", "flat"])
    if own_encoder:
        encoder = checked_part("encoder", own_encoder(space), Encoder).eval()
    else:
        encoder = Encoder(space, o.channels, o.check_bounds, flat=o.encoder == "flat")
    own = own_part("torso", o.torso, ["auto", "mlp", "conv"])
    if own is None:
        return encoder, lambda: make_torso(encoder, o.hidden, o.torso, o.standardise, o.activation)
    flat = encoder if own_encoder else Encoder(space, o.channels, o.check_bounds, flat=True)
    if flat.input_shape != encoder.input_shape:
        with seeded(0):
            if _refusal(own, encoder) and not _refusal(own, flat):
                encoder = flat
    return encoder, lambda: _own_torso(own, encoder)


def check_size(options: Any, encoder: Encoder, actions: int) -> None:
    """Refuse dense layers that could not be trained, before any is made."""
    o, heads = options, getattr(options, "horizon", 1)
    widths = [TYPICAL_WIDTH]  # of a torso that is the user's, and so not ours to refuse
    if o.torso in ("auto", "mlp", "conv"):
        is_convolved = o.torso != "mlp" and any(field.is_image for field in encoder.fields)
        widths = [min(encoder.size, CONVOLVED_WIDTH) if is_convolved else encoder.size, *o.hidden]
    weights = sum(map(math.prod, pairwise([*widths, heads * actions]))) * getattr(o, "members", 1)
    what = f"Training a network of {brief(weights)} weights, for {brief(actions)} actions,"
    advice = "Lower agent.hidden, or use fewer actions."
    limits.check_bytes(what, BYTES_PER_WEIGHT * weights, limits.NETWORK_BYTES, advice)


def try_torso(torso: nn.Module, encoder: Encoder) -> Tensor:
    """Its features for a few blank observations. This also gives lazy layers their weights."""
    try:
        with torch.no_grad():
            features = torso.eval()(encoder.inputs(encoder.blank(3)))
    except (RuntimeError, TypeError, LookupError, ValueError, AttributeError) as error:
        shape = encoder.input_shape
        shape = list(shape) if isinstance(shape, tuple) else shape
        raise InputError(f"The torso cannot take inputs of shape {shape}: {error}") from None
    if not isinstance(features, Tensor) or features.ndim != 2 or len(features) != 3:
        found = list(features.shape) if isinstance(features, Tensor) else type(features).__name__
        raise InputError(f"A torso must return [batch, features], not {found}.")
    return features


def make_network(options: Any, torso: nn.Module, features: int, actions: Actions) -> QNetwork:
    built_in = {"auto": QNetwork, "shared-advantage": DuelingQNetwork}
    kind = own_part("network", options.network, list(built_in)) or built_in[options.network]
    shape: tuple[Any, ...] = (actions.width,)
    if isinstance(kind, type) and issubclass(kind, DuelingQNetwork):
        shape = (actions.on_host.sizes, True) if options.by_entry else (actions.on_host.sizes,)
    elif not actions.is_joint:
        raise InputError("Only dueling heads can go by entry. Set agent.by_entry = false.")
    return checked_part("network", kind(torso, features, options.horizon, *shape), QNetwork)


def has_been_changed(network: Any, optimizer: Any) -> bool:
    """Whether something of the user's would be lost if the heads were made anew."""
    trained = [list(map(id, group["params"])) for group in optimizer.param_groups]
    heads = network.weight
    is_hooked = network._forward_hooks or has_gradient_hooks([heads]) or "heads" in vars(network)
    is_trained = trained == [list(map(id, network.parameters()))] and heads.requires_grad
    return bool(is_hooked or not is_trained or (not heads.is_meta and heads.any()))


def has_own(options: Any, kinds: Sequence[str]) -> bool:
    """Whether the user has supplied any of these parts."""
    choices = (getattr(options, kind, "") for kind in kinds)
    return any(not isinstance(x, str) or ":" in x for x in choices)


def make_loss(choice: Any) -> Any:
    return own_part("loss", choice, list(LOSSES)) or LOSSES[choice]


def make_targets(choice: Any) -> Any:
    return own_part("targets", choice, ["td"]) or td_targets


def make_counts(options: Any, encoder: Encoder, actions: int, seed: int) -> Any:
    if own := own_part("counts", options.counts, ["cells"]):
        return checked_part("counts", own(encoder, actions), Counts)
    return CellCounts(encoder, actions, options.counter, seed)


def make_replay(options: Any, encoder: Encoder, actions: Actions, counts: Counts | None) -> Replay:
    replay = make("replay", options.replay, Replay, encoder, actions.width, options.replay_size)
    if not actions.is_joint:
        replay.keep_entries(actions.blocks.count)
    if isinstance(counts, CellCounts) and options.rare_share:
        replay.favour_rare_pairs(options.rare_share, counts)
    return replay.to(encoder.device)


def make_optimizer(choice: Any, network: nn.Module, rate: float) -> Any:
    own = own_part("optimizer", choice, ["adam", "torch.optim:RMSprop", "torch.optim:SGD"])
    if own is None:
        can_fuse = all(p.is_cpu or p.is_cuda for p in network.parameters())
        return torch.optim.Adam(network.parameters(), lr=rate, fused=can_fuse or None)
    return own(network.parameters(), lr=rate)


def make_generator(seed: int, device: torch.device) -> torch.Generator:
    """The `meta` device has shapes and no numbers, so it has no generator of its own."""
    return torch.Generator("cpu" if device.type == "meta" else device).manual_seed(seed)


def usable_device(name: str) -> torch.device:
    try:
        return torch.zeros(1, device=name).device
    except (RuntimeError, AssertionError, ImportError) as error:
        reason = str(error).splitlines()[0][:120]
        raise InputError(f"Cannot use the device {brief(name)}: {reason}") from None


def _own_torso(given: Any, encoder: Encoder) -> nn.Module:
    torso = copy.deepcopy(given) if isinstance(given, nn.Module) else given(encoder.input_shape)
    if not isinstance(torso, nn.Module):
        raise InputError(f"A torso must be a torch module, not {brief(torso)}.")
    torso.to(encoder.device, torch.float32)  # it may have been made under other defaults
    blank = encoder.inputs(encoder.blank(1))
    gets_indices = isinstance(blank, Tensor) and blank.ndim == 1
    return nn.Sequential(OneHot(encoder.size), torso) if gets_indices else torso


def _refusal(given: Any, encoder: Encoder) -> Exception | None:
    try:
        try_torso(_own_torso(given, encoder), encoder)
    except Exception as error:  # whatever it is, it comes again when the torso is made in earnest
        return error
    return None
