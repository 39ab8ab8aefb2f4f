"""Every option of `reduce`, in one table.

Validation, `compare`, studies, the engines and the command line all read it. It imports no NumPy,
so that the command line starts quickly.
"""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Literal, NamedTuple, TypedDict

from lmimor.guard import Guard

MethodName = Literal[
    "auto",
    "extended",
    "generalized",
    "subsystem",
    "balanced",
    "singular-perturbation",
    "hankel",
    "stochastic",
    "lqg",
    "hinf",
    "positive-real",
    "bounded-real",
    "cross-gramian",
    "modal",
    "dominant-poles",
    "krylov",
    "irka",
]
STRUCTURE, UNSTABLE, NORM, GENERAL = "Structure", "Unstable models", "Norm", "Methods"
REFINEMENT, LMI, OWN, ENGINE = "Refinement", "LMI methods", "Single methods", "Engines"


class Option(NamedTuple):
    """One row of the table.

    Attributes:
        kind: The form of its value. "switch", "positive", "count", "choice" and "choices" are
            checked by `checked`. The others need the model, and are checked where they are used.
        metavar, help: Those of its flag. Without `help` it is given as --option NAME=VALUE.
    """

    group: str
    kind: str = "any"
    default: Any = None
    choices: tuple[str, ...] = ()
    metavar: str = "NAME"
    help: str = ""

    def flag(self, metavar: str, help: str) -> "Option":
        return self._replace(metavar=metavar, help=help)


OPTIONS = {
    "blocks": Option(STRUCTURE, "integers").flag(
        "N,N...", "Sizes of the groups of states to keep apart."
    ),
    "untouched": Option(STRUCTURE, "members").flag(
        "NAME,...", "Subsystems to leave alone, by name or position from 0."
    ),
    "refine": Option(REFINEMENT, "switch").flag(
        "", "Tune the reduced matrices to lower the error. The default method does."
    ),
    "preserve": Option(REFINEMENT, "choices", None, ("feedthrough", "dc", "integrators")).flag(
        "NAME,...", "Keep exactly: feedthrough, dc, integrators; or none."
    ),
    "guard": Option(REFINEMENT, "limits").flag(
        "", "Keep the margins, noise gain and stability of reduced subsystems. On by default."
    ),
    "twins": Option(REFINEMENT, "switch").flag(
        "", "Give identical subsystems one reduced model. On by default."
    ),
    "effort": Option(REFINEMENT, "positive", 1.0).flag(
        "X", "Above 1 buys a tighter bound with time; below 1 saves it."
    ),
    "time_limit": Option(REFINEMENT, "positive").flag(
        "SECONDS", "Stop then, and keep the best result."
    ),
    "unstable": Option(
        UNSTABLE, "choice", None, ("keep", "alpha", "coprime", "mirror", "error")
    ).flag("NAME", "keep (default), alpha, coprime, mirror or error."),
    "alpha": Option(UNSTABLE).flag(
        "X", "Shift the poles: a number, eigenvalues, arnoldi or gershgorin."
    ),
    "boundary": Option(UNSTABLE, "number").flag(
        "X", "Keep the poles on and beyond this real part or modulus."
    ),
    "goal": Option(NORM, "choice", "error", ("error", "performance")).flag(
        "NAME", "What to lower: error (default), or performance, the reduced loop's own norm."
    ),
    "band": Option(NORM, "numbers").flag(
        "LOW,HIGH", "Be accurate between these frequencies, in rad/s."
    ),
    "input_weight": Option(NORM, "model").flag("MODEL", "A frequency weight on the inputs."),
    "output_weight": Option(NORM, "model").flag("MODEL", "A frequency weight on the outputs."),
    "gramians": Option(GENERAL, "name", "auto").flag(
        "NAME", "auto, dense, or for a large sparse model adi or a subspace's name."
    ),
    "certify": Option(GENERAL, "switch").flag(
        "", "Prove a tight bound on the error of the reduced model, whatever the method."
    ),
    # It has no default here, since naming either objective asks the default method for the LMIs.
    "objective": Option(LMI, "choice", None, ("tight", "trace")).flag(
        "NAME", "What to minimize: tight (default) or trace."
    ),
    "solver": Option(LMI, "name", "auto").flag(
        "NAME", "auto, native, or a cvxpy solver such as clarabel or scs."
    ),
    "frequency": Option(LMI, "positive").flag(
        "G", "Frequency of the bilinear map, in place of a search."
    ),
    "basis": Option(LMI, "any", "auto").flag(
        "NAME", "States to start from: auto, balanced, subsystem, trace or model."
    ),
    "solver_options": Option(LMI),
    "prereduce": Option(LMI),
    "pattern": Option(LMI, "choice", "auto", ("auto", "full", "graph")),
    "rounds": Option(LMI, "count"),
    "tie": Option(LMI, "switch", True),
    "variant": Option(OWN, "choice", "square-root", ("square-root", "balancing-free", "schur")),
    "regularization": Option(OWN),
    "gamma": Option(OWN),
    "margin": Option(OWN),
    "ranking": Option(OWN),
    "points": Option(OWN),
    "two_sided": Option(OWN),
    "max_iterations": Option(OWN),
    "convergence": Option(OWN),
    "comm": Option(ENGINE),
    "block_size": Option(ENGINE),
    "rank_tolerance": Option(ENGINE),
    "check_every_entry": Option(ENGINE),
}


def names(*groups: str) -> list[str]:
    return [name for name, option in OPTIONS.items() if option.group in groups]


# Those that every method takes.
COMMON = frozenset(names(STRUCTURE, UNSTABLE, NORM, GENERAL, REFINEMENT))


def checked(name: str, value: Any) -> Any:
    """The value in its plain form, or an error that says what this option takes."""
    from lmimor import validation

    option = OPTIONS[name]
    if value is None and option.default is None:
        return None
    if option.kind == "limits":
        return Guard._of(value)
    if option.kind == "choices":
        several = isinstance(value, Iterable) and not isinstance(value, str)
        given = value if several else [value]
        return frozenset(validation.choice(name, each, option.choices) for each in given)
    checks: dict[str, validation.Check] = {
        "switch": validation.truth_value,
        "positive": validation.positive_number,
        "count": validation.whole_number,
        "choice": validation.one_of(*option.choices),
    }
    return checks[option.kind](name, value) if option.kind in checks else value


def is_default(name: str, value: Any) -> bool:
    """Whether naming the option with this checked value says nothing."""
    default = OPTIONS[name].default
    return type(value) is type(default) and bool(value == default)


class RefinementOptions(TypedDict, total=False):
    """Options of `lmimor.refine`, which every method has too."""

    goal: Literal["error", "performance"]
    gramians: str
    input_weight: Any
    output_weight: Any
    band: tuple[float, float] | None
    certify: bool | None
    preserve: str | Iterable[str] | None
    guard: Guard | Mapping[str, Any] | bool | None
    twins: bool | None
    effort: float
    time_limit: float | None


class CommonOptions(RefinementOptions, total=False):
    """Options of every method; see `lmimor.reduce`."""

    unstable: str
    alpha: float | str | None
    boundary: float | None
    refine: bool | None


class StructureOptions(CommonOptions, total=False):
    """Options of the methods that keep a model's structure; see `lmimor.reduce`."""

    blocks: Sequence[int] | None
    untouched: Iterable[int | str]


class SandbergOptions(StructureOptions, total=False):
    """The options of `extended` and `generalized`; the former's docstring describes them."""

    objective: str
    solver: str
    solver_options: Mapping[str, Any] | None
    frequency: float | None
    prereduce: int | Sequence[int] | None
    pattern: str
    basis: Any
    rounds: int | None
    tie: bool


class Options(SandbergOptions, total=False):
    """All options of `lmimor.reduce`."""

    variant: str
    regularization: float | None
    gamma: float | None
    margin: float | None
    ranking: str
    points: Any
    two_sided: bool | None
    max_iterations: int
    convergence: float
    comm: Any
    block_size: int | None
    rank_tolerance: float
    check_every_entry: bool


class GivenOptions(RefinementOptions, total=False):
    """All options of `lmimor.refine`."""

    blocks: Sequence[int] | None
