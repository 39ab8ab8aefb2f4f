"""Model and certificate files."""

from lmimor.io.files import load, load_certificate, save
from lmimor.io.verification import verify

__all__ = ["load", "load_certificate", "save", "verify"]
