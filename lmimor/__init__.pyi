"""The public names. `lazy_loader` reads this file, and so do type checkers."""

from . import equations as equations, examples as examples, methods as methods, plotting as plotting
from .api import analyze as analyze, reduce as reduce, refine as refine
from .certificates.base import Certificate as Certificate
from .errors import (
    CertificateError as CertificateError,
    InfeasibleError as InfeasibleError,
    InputError as InputError,
    LmimorError as LmimorError,
    LmimorWarning as LmimorWarning,
    ProblemTooLargeError as ProblemTooLargeError,
    SolverError as SolverError,
    UnstableError as UnstableError,
)
from .guard import Guard as Guard
from .io import load as load, load_certificate as load_certificate, save as save, verify as verify
from .measures.margins import Margins as Margins, margins as margins
from .measures.norms import (
    gramians as gramians,
    h2_norm as h2_norm,
    hankel_singular_values as hankel_singular_values,
    hinf_norm as hinf_norm,
    is_stable as is_stable,
    poles as poles,
)
from .measures.responses import (
    dc_gain as dc_gain,
    frequency_response as frequency_response,
    impulse_response as impulse_response,
    step_response as step_response,
)
from .measures.side_effects import SideEffects as SideEffects
from .methods.sandberg.gramian_problem import GramianProblem as GramianProblem
from .models.connections import (
    feedback as feedback,
    lft as lft,
    parallel as parallel,
    series as series,
)
from .models.control_loops import as_interconnection as as_interconnection
from .models.export import to_control as to_control, to_pymor as to_pymor, to_scipy as to_scipy
from .models.family import Family as Family
from .models.handover import (
    modal_realization as modal_realization,
    to_sos as to_sos,
    to_zpk as to_zpk,
)
from .models.implicit import ImplicitModel as ImplicitModel
from .models.interconnection import Interconnection as Interconnection, as_system as as_system
from .models.realizations import (
    balanced_realization as balanced_realization,
    minimal_realization as minimal_realization,
)
from .models.wiring import interconnect as interconnect
from .progress import on_progress as on_progress
from .proving.certify import certify as certify
from .reduction.analysis import Analysis as Analysis
from .reduction.floor import Floor as Floor
from .reduction.result import Reduction as Reduction
from .studies import Study as Study, study as study
from .studies.comparison import Comparison as Comparison, compare as compare
from .systems.system import System as System

__version__: str
