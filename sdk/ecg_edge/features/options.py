"""Checks of an input's shape and options, shared by the features that have any."""

from typing import Any, TypeVar

from ecg_edge.errors import InputError
from ecg_edge.model_spec import InputSpec

Value = TypeVar("Value")


def check_options(entry: InputSpec, known: tuple[str, ...]) -> None:
    if unknown := sorted(set(entry.options) - set(known)):
        raise InputError(
            f"{entry.feature} has no option {unknown[0]!r}: it takes {', '.join(known) or 'none'}"
        )


def check_shape(entry: InputSpec, fits: bool, wanted: str) -> None:
    if not fits:
        raise InputError(
            f"the input {entry.name!r} has shape {entry.shape}, but {entry.feature} fills {wanted}"
        )


def column_length(entry: InputSpec, options: tuple[str, ...]) -> int:
    """The length of an input of shape (n,) or (n, 1) that takes these options."""
    check_shape(
        entry, bool(entry.shape) and entry.shape[0] > 0 and entry.shape[1:] in ((), (1,)), "(n,) or (n, 1)"
    )
    check_options(entry, options)
    return entry.shape[0]


def number_option(entry: InputSpec, name: str, default: Value, lowest: float, highest: float) -> Value:
    """The value of a numeric option, which must lie within bounds and be whole if its default is."""
    value: Any = entry.options.get(name, default)
    whole = isinstance(default, int)
    if type(value) not in ((int,) if whole else (int, float)) or not lowest <= value <= highest:
        raise InputError(
            f"{name}={value!r} is out of range for {entry.feature}: "
            f"give a {'whole ' * whole}number from {lowest:g} to {highest:g}"
        )
    return value


def switch_option(entry: InputSpec, name: str) -> bool:
    """The value of an option that is true unless it is given as false."""
    if not isinstance(value := entry.options.get(name, True), bool):
        raise InputError(f"{name}={value!r} does not suit {entry.feature}: give true or false")
    return value
