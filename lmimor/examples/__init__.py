"""Models to try the package on. The command line knows them as `example:NAME[:SIZE]`."""

from collections.abc import Callable

from lmimor.errors import InputError
from lmimor.examples.four_disk_loop import four_disk
from lmimor.examples.fractional import fractional_diffusion
from lmimor.examples.networks import lqg_loop, mass_spring_chain, thermal_network
from lmimor.examples.physical_networks import building, platoon, power_grid
from lmimor.examples.sandberg import feedback_loop, sandberg_system
from lmimor.examples.scalable import convection_diffusion, heat_2d, penzl, rlc_ladder
from lmimor.models.interconnection import Model
from lmimor.validation import choice

__all__ = [
    "building",
    "by_name",
    "convection_diffusion",
    "feedback_loop",
    "four_disk",
    "fractional_diffusion",
    "heat_2d",
    "lqg_loop",
    "mass_spring_chain",
    "names",
    "penzl",
    "platoon",
    "power_grid",
    "rlc_ladder",
    "sandberg_system",
    "thermal_network",
]

_EXAMPLES: dict[str, Callable[..., Model]] = {
    "building": building,
    "convection-diffusion": convection_diffusion,
    "feedback-loop": feedback_loop,
    "four-disk": four_disk,
    "heat-2d": heat_2d,
    "lqg-loop": lqg_loop,
    "mass-spring-chain": mass_spring_chain,
    "penzl": penzl,
    "platoon": platoon,
    "power-grid": power_grid,
    "rlc-ladder": rlc_ladder,
    "sandberg-system": sandberg_system,
    "thermal-network": thermal_network,
}


def names() -> tuple[str, ...]:
    """The names that `by_name` accepts."""
    return tuple(_EXAMPLES)


def by_name(name: str) -> Model:
    """The example "NAME" with its default parameters, or "NAME:SIZE" with SIZE as the first."""
    name, colon, size = name.partition(":") if isinstance(name, str) else (name, "", "")
    build = _EXAMPLES[choice("The example", name, _EXAMPLES)]
    if not colon:
        return build()
    if build in (feedback_loop, four_disk):
        raise InputError(f"The example {name} has one size only. Leave out ':{size}'.")
    if not size.isdecimal() or len(size) > 18:
        raise InputError(f"The example's size is {size!r}. Give a whole number, as in {name}:50.")
    return build(int(size))
