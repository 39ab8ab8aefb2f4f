"""What every kind of certificate has in common."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from lmimor.errors import CertificateError, InputError, SolverError


@contextmanager
def as_failed_check() -> Iterator[None]:
    """Report matrices on which a step cannot even be computed as a certificate that fails."""
    try:
        with np.errstate(all="ignore"):
            yield
    except CertificateError:
        raise
    except (InputError, SolverError, ValueError) as error:  # LinAlgError is a ValueError.
        raise CertificateError(
            f"The certificate holds something unusable, so it proves nothing. {error}"
        ) from error
