"""A certificate as a NumPy archive. Users keep these files: a change needs a new version."""

import hashlib
from collections.abc import Mapping
from typing import Any, BinaryIO

import numpy as np

from lmimor.arrays import Array, Matrix, is_sparse
from lmimor.certificates.base import Certificate, as_failed_check
from lmimor.certificates.gramian import PARTS, GramianCertificate
from lmimor.certificates.proof import Gramians, Proof, Statement
from lmimor.errors import CertificateError, InputError
from lmimor.io.encoding import decode_matrix, decode_model, encode_matrix, encode_model, entry
from lmimor.io.npz import CERTIFICATE_KEY, Archive, require_version
from lmimor.models.partition import Partitioned

VERSION = 1
DIGEST_KEY = "sha256"


def write(stream: BinaryIO, certificate: Certificate) -> None:
    assert isinstance(certificate, GramianCertificate)
    arrays: dict[str, Any] = encode(certificate)
    arrays[DIGEST_KEY] = np.array(digest(arrays))
    np.savez_compressed(stream, **arrays)


def read(stream: BinaryIO) -> GramianCertificate:
    zipped = stream.read(2) == b"PK"  # a damaged archive gets the message of Archive
    stream.seek(0)
    if not zipped or CERTIFICATE_KEY not in (archive := Archive(stream)):
        raise InputError(
            "It is not a certificate. Write one with lmimor.save(path, result.certificate) or "
            "`lmimor reduce --certificate FILE`."
        )
    require_version(archive, CERTIFICATE_KEY, VERSION)
    with as_failed_check():
        arrays = dict(archive)
        if str(arrays.get(DIGEST_KEY)) != digest(arrays):
            raise CertificateError(
                "The contents do not match their SHA-256 digest: the file was altered after it "
                "was saved. Get a fresh copy."
            )
        return decode(arrays)


def digest(arrays: Mapping[str, Array]) -> str:
    """SHA-256 over the name, type, shape and values of every array but the digest itself."""
    state = hashlib.sha256()
    for key in sorted(set(arrays) - {DIGEST_KEY}):
        array = arrays[key]
        state.update(f"{key}\0{array.dtype.str}\0{array.shape}\0".encode())
        state.update(array.tobytes())
    return state.hexdigest()


def encode(certificate: GramianCertificate) -> dict[str, Array]:
    arrays = {CERTIFICATE_KEY: np.array(VERSION), "orders": np.array(certificate.orders, int)}
    arrays |= {name: np.array(getattr(certificate, name), float) for name in PARTS}
    arrays |= _encode_blocks(certificate.original, "original.")
    arrays |= _encode_blocks(certificate.reduced, "reduced.")
    if certificate.proof is not None:
        statement = certificate.proof.statement
        arrays |= _encode_blocks(statement.model, "working.")
        arrays |= {"kind": np.array(statement.kind), "sparse": np.array(statement.sparse)}
        if statement.frequency is not None:
            arrays["frequency"] = np.array(statement.frequency, float)
        for name, X in certificate.proof.gramians._asdict().items():
            arrays |= encode_matrix(X, name)
    for index, V in enumerate(certificate.bases or ()):
        arrays[f"basis{index}"] = V
    return arrays


def decode(arrays: Mapping[str, Array]) -> GramianCertificate:
    original = _decode_blocks(arrays, "original.")
    proof = bases = None
    if "kind" in arrays:
        statement = Statement(
            _decode_blocks(arrays, "working."),
            _values(arrays, "kind", "U"),
            _values(arrays, "frequency", "f") if "frequency" in arrays else None,
            _values(arrays, "sparse", "b"),
        )
        matrices = (_matrix(arrays, name, statement.sparse) for name in Gramians._fields)
        proof = Proof(statement, Gramians(*matrices))
    if "basis0" in arrays:
        bases = tuple(_matrix(arrays, f"basis{i}", False) for i in range(len(original.blocks)))
    orders = tuple(_values(arrays, "orders", "i", axes=1))
    parts = (_values(arrays, name, "f") for name in PARTS)
    return GramianCertificate(
        original, _decode_blocks(arrays, "reduced."), proof, orders, bases, *parts
    )


def _encode_blocks(model: Partitioned, prefix: str) -> dict[str, Array]:
    blocks = {f"{prefix}blocks": np.array(model.blocks, int)} if model.structured else {}
    return encode_model(model.model, prefix) | blocks


def _decode_blocks(arrays: Mapping[str, Array], prefix: str) -> Partitioned:
    key = f"{prefix}blocks"
    blocks = _values(arrays, key, "i", axes=1) if key in arrays else None
    return Partitioned.of(decode_model(arrays, prefix), blocks)


def _values(arrays: Mapping[str, Array], key: str, kind: str, axes: int = 0) -> Any:
    array = entry(arrays, key)
    if array.dtype.kind != kind or array.ndim != axes:
        raise InputError(f"The entry {key} has shape {array.shape} and type {array.dtype}.")
    return array.tolist()


def _matrix(arrays: Mapping[str, Array], key: str, sparse: bool) -> Matrix:
    X = decode_matrix(arrays, key)
    if X.dtype.kind != "f" or X.ndim != 2 or is_sparse(X) != sparse:
        raise InputError(f"The entry {key} is no {'sparse' if sparse else 'dense'} real matrix.")
    X = X.astype(float)
    if sparse:
        X.sum_duplicates()
    return X
