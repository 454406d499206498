"""From parsed flags to an estimator's parameters."""

from argparse import Namespace
from collections.abc import Collection
from typing import Any

from ckt_dask.cli.inputs import as_is_of
from ckt_dask.errors import InputError
from ckt_dask.estimators.base import Estimator
from ckt_dask.estimators.methods import estimator_class, make_model
from ckt_dask.pairs.modes import MODES, Mode, modes_with
from ckt_dask.warning import warn

_PAIR_FLAGS = ("pairs", "bandwidth", "kernel", "min_lag")


def model_of(args: Namespace) -> Estimator:
    parameters = parameters_of(args, args.method)
    return make_model(args.method, parameters | dict(args.set) | {"as_is": as_is_of(args)})


def parameters_of(args: Namespace, method: str, strict: bool = True) -> dict[str, Any]:
    """Unless `strict`, a flag that does not apply to the method is left out with a warning."""
    accepted = estimator_class(method)().get_params()
    flags = {name: value for name in _PAIR_FLAGS if (value := getattr(args, name)) is not None}
    if len(flags.get("bandwidth", ())) == 1:
        flags["bandwidth"] = flags["bandwidth"][0]
    if "pairs" in accepted:
        flags = {"pairs": _mode(flags, dict(getattr(args, "search", ())))}
    for name in [name for name in flags if name not in accepted]:
        problem = f"The {method} method weighs all pairs itself, so {_flag(name)} does not apply"
        if strict:
            raise InputError(f"{problem}. Leave it out, or choose another method.")
        warn(f"{problem} to it.")
        del flags[name]
    cyclic = dict(args.cyclic) or None
    flags |= {"measure": args.measure} if hasattr(args, "measure") else {}
    flags |= {"as_is": as_is_of(args)}
    return flags | {"ties": args.ties, "cyclic": cyclic, "random_state": args.seed}


def stated_parameters(args: Namespace) -> list[str]:
    return [*dict(args.set), *(name for name in _PAIR_FLAGS if getattr(args, name) is not None)]


def _mode(flags: dict[str, Any], searched: Collection[str]) -> Mode:
    name = flags.pop("pairs", "all" if {"bandwidth", "kernel"} & {*flags, *searched} else "nearby")
    for flag in flags:
        takers = modes_with(flag)
        if name not in takers:
            raise InputError(
                f"{_flag(flag)} does not apply to {name} pairs. Leave it out, or use "
                f"--pairs {' or --pairs '.join(takers)}."
            )
    return MODES[name](**flags)


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")
