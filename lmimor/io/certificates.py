"""A certificate as a NumPy archive. Users keep these files: a change needs a new version."""

import hashlib
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, BinaryIO

import numpy as np

from lmimor.arrays import Array, Matrix, is_sparse
from lmimor.certificates.base import Certificate, as_failed_check
from lmimor.certificates.bounded_real import BoundedRealCertificate
from lmimor.certificates.claim import NORM_NAMES, Claim
from lmimor.certificates.error_system import FACTOR_NORMS
from lmimor.certificates.factors import Factors, Loop
from lmimor.certificates.family import FamilyCertificate
from lmimor.certificates.gramian import PARTS, GramianCertificate
from lmimor.certificates.gramian_check import CheckedGramians, Gramians, Statement
from lmimor.certificates.residual import Projection, ResidualCertificate, Side
from lmimor.certificates.small_gain import SmallGainCertificate
from lmimor.errors import CertificateError, InputError, LmimorError
from lmimor.io.encoding import (
    decode_matrix,
    decode_model,
    encode_matrix,
    encode_members,
    encode_model,
    has_direct_term,
    member_prefixes,
)
from lmimor.io.entries import decode_storage, encode_storage, floats, values
from lmimor.io.floor import decode_floor, encode_floor
from lmimor.io.hidden_modes import decode_hidden, encode_hidden
from lmimor.io.npz import CERTIFICATE_KEY, Archive, require_version
from lmimor.io.polytope import decode_polytope, encode_polytope
from lmimor.io.small_gain import decode_chains, encode_chains
from lmimor.measures.error_norms import Performance
from lmimor.measures.weights import Weights
from lmimor.models.family import about_member
from lmimor.models.partition import Partitioned

# Version 3 adds a loop's direct term, 4 stand-ins and hidden modes, and 5 families, floors and the
# norm "performance". Each is written only then.
VERSION = 5
DIGEST_KEY = "sha256"
_WEIGHTS = ("input_weight.", "output_weight.")
_LOOPS = ("original_loop.", "reduced_loop.")
_SIDES = ("primal.", "dual.")
_LINKS = (BoundedRealCertificate.kind, ResidualCertificate.kind)
_KINDS = (GramianCertificate.kind, *_LINKS, SmallGainCertificate.kind)


def write(stream: BinaryIO, certificate: Certificate) -> None:
    arrays: dict[str, Any] = encode(certificate)
    arrays[DIGEST_KEY] = np.array(digest(arrays))
    # A basis is most of its file, takes long to compress, and does not shrink.
    has_basis = any(key.rpartition(".")[2] == "basis" for key in arrays)
    (np.savez if has_basis else np.savez_compressed)(stream, **arrays)


def read(stream: BinaryIO) -> Certificate:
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


def encode(certificate: Certificate) -> dict[str, Array]:
    if isinstance(certificate, FamilyCertificate):
        header = {CERTIFICATE_KEY: np.array(5), "type": np.array(certificate.kind)}
        members = encode_members(map(encode, certificate.members))
        return header | members | encode_polytope(certificate.polytope)
    arrays = _encode(certificate)
    if isinstance(certificate, SmallGainCertificate):
        arrays |= encode_chains(certificate, _encode_bounded_real)
    arrays |= encode_floor(certificate._floor)
    if certificate.norm == Performance.key or certificate.floor is not None:
        return arrays | {CERTIFICATE_KEY: np.array(5)}
    if isinstance(certificate, SmallGainCertificate) or certificate.claim.hidden is not None:
        return arrays | {CERTIFICATE_KEY: np.array(4)}
    return arrays | {CERTIFICATE_KEY: np.array(3)} if has_direct_term(arrays) else arrays


def _encode(certificate: Certificate) -> dict[str, Array]:
    if isinstance(certificate, GramianCertificate) and certificate.unrecorded:
        # Version 2 would state that there is no substitute, which is not known.
        return {CERTIFICATE_KEY: np.array(1)} | _encode_gramian(certificate)
    arrays = {CERTIFICATE_KEY: np.array(2), "type": np.array(certificate.kind)}
    if certificate.substitute is not None:
        arrays["substitute"] = np.array(certificate.substitute)
        arrays |= _encode_claim(certificate.claim, "claim.")
    if isinstance(certificate, BoundedRealCertificate):
        return _encode_claim(certificate.proved, "") | arrays | _encode_bounded_real(certificate)
    assert isinstance(certificate, GramianCertificate)
    if certificate.rigorous is not None:
        bound, storage = certificate.rigorous
        arrays |= {"bound": np.array(bound, float)} | encode_storage(storage, "")
    return {"norm": np.array(certificate.norm)} | arrays | _encode_gramian(certificate)


def decode(arrays: Mapping[str, Array]) -> Certificate:
    if str(arrays.get("type")) != FamilyCertificate.kind:
        return _decode_one(arrays)
    members = []
    for index, prefix in enumerate(member_prefixes(arrays)):
        with about_member(index):
            own = {k.removeprefix(prefix): X for k, X in arrays.items() if k.startswith(prefix)}
            members.append(_decode_one(own))
    return FamilyCertificate(tuple(members), decode_polytope(arrays))


def _decode_one(arrays: Mapping[str, Array]) -> Certificate:
    """The certificate, without the entries that merely describe it if any of those is unusable."""
    try:
        return _floored(_decode(arrays), arrays)
    except (LmimorError, ValueError, TypeError, LookupError):
        kept = {key: X for key, X in arrays.items() if _is_part_of_proof(key, arrays)}
        if len(kept) == len(arrays):
            raise
    return _floored(_decode(kept), arrays)


def _floored(certificate: Certificate, arrays: Mapping[str, Array]) -> Certificate:
    proof = decode_floor(arrays)
    return certificate if proof is None else certificate._with_floor(proof)


def _is_part_of_proof(key: str, arrays: Mapping[str, Array]) -> bool:
    first, last = key.partition(".")[0], key.rpartition(".")[2]
    if last == "blocks":
        return first != "claim" and str(arrays.get("type", "gramian")) == GramianCertificate.kind
    return first != "lmi" and last not in ("name", "input_names", "output_names")


def _decode(arrays: Mapping[str, Array]) -> Certificate:
    require_version(arrays, CERTIFICATE_KEY, VERSION)
    if arrays[CERTIFICATE_KEY] == 1:
        return replace(_decode_gramian(arrays), unrecorded=True)
    kind = _word(arrays, "type", _KINDS)
    if kind in (ResidualCertificate.kind, SmallGainCertificate.kind) and "substitute" in arrays:
        raise InputError(f"The entry substitute has no place in a certificate of type {kind!r}.")
    if kind == ResidualCertificate.kind:
        return _decode_residual(arrays, _decode_claim(arrays, ""))
    if kind == SmallGainCertificate.kind:
        common = _decode_bounded_real(arrays, _decode_claim(arrays, ""))
        return decode_chains(arrays, common, _decode_link)
    bounded_real = kind == BoundedRealCertificate.kind
    if "substitute" not in arrays and bounded_real:
        return _decode_bounded_real(arrays, _decode_claim(arrays, ""))
    if "substitute" not in arrays:
        _word(arrays, "norm", ("hinf",))  # Gramians prove a bound in no other norm.
        return _decode_gramian(arrays)
    substitute = values(arrays, "substitute", "U")
    if not (substitute and substitute.isprintable()):
        raise InputError(f"The entry substitute is {substitute!r}, which is no line of text.")
    claim = _decode_claim(arrays, "claim.")
    if not bounded_real:
        return _decode_gramian(arrays).for_substitute(claim, substitute)
    proved = Claim(_decode_blocks(arrays, "original."), _decode_blocks(arrays, "reduced."))
    return _decode_bounded_real(arrays, proved).for_substitute(claim, substitute)


def _encode_claim(claim: Claim, prefix: str) -> dict[str, Array]:
    """`prefix` keeps the two models apart from their substitutes."""
    arrays = {"norm": np.array(claim.norm)}
    arrays |= _encode_blocks(claim.original, f"{prefix}original.")
    arrays |= _encode_blocks(claim.reduced, f"{prefix}reduced.")
    if claim.alpha is not None:
        arrays["alpha"] = np.array(claim.alpha, float)
    if claim.beta is not None:
        arrays["beta"] = np.array(claim.beta, float)
    if claim.weights is not None:
        for key, weight in zip(_WEIGHTS, (claim.weights.input, claim.weights.output), strict=True):
            arrays |= encode_model(weight, key)
    return arrays | encode_hidden(claim.hidden)


def _decode_claim(arrays: Mapping[str, Array], prefix: str) -> Claim:
    original, reduced = (_decode_blocks(arrays, prefix + key) for key in ("original.", "reduced."))
    norm, alpha, weights = _word(arrays, "norm", tuple(NORM_NAMES)), None, None
    if norm == "hinf-alpha" or "alpha" in arrays:
        alpha = values(arrays, "alpha", "f")
    if norm == "weighted" or any(key.startswith(_WEIGHTS) for key in arrays):
        weights = Weights.of(original.model, *(decode_model(arrays, key) for key in _WEIGHTS))
    beta = values(arrays, "beta", "f") if "beta" in arrays else None
    return Claim(original, reduced, norm, alpha, weights, beta, hidden=decode_hidden(arrays))


def _encode_bounded_real(certificate: BoundedRealCertificate) -> dict[str, Array]:
    arrays = {"bound": np.array(certificate.bound, float)}
    arrays |= encode_storage(certificate.storage, "")
    if isinstance(certificate, ResidualCertificate):
        arrays |= _encode_residual(certificate)
    if certificate.factors is not None:
        *loops, gain = certificate.factors
        arrays["gain"] = np.array(gain, float)
        for prefix, loop in zip(_LOOPS, loops, strict=True):
            entries = loop._asdict().items() if isinstance(loop, Loop) else ()
            arrays |= {prefix + name: np.array(X, float) for name, X in entries if X is not None}
    if certificate.solved_lmi is not None:
        arrays |= {f"lmi.{key}": X for key, X in encode(certificate.solved_lmi).items()}
    return arrays


def _decode_bounded_real(arrays: Mapping[str, Array], proved: Claim) -> BoundedRealCertificate:
    storage = decode_storage(arrays, "")
    inner = {key.removeprefix("lmi."): X for key, X in arrays.items() if key.startswith("lmi.")}
    lmi = None
    if inner:
        if "type" in inner:
            _word(arrays, "lmi.type", (GramianCertificate.kind,))
        lmi = _decode(inner)
    assert lmi is None or isinstance(lmi, GramianCertificate)
    bound = values(arrays, "bound", "f")
    factors = None
    if "gain" in arrays and proved.norm in FACTOR_NORMS:
        original, reduced = _LOOPS
        second = _decode_loop(arrays, reduced) if f"{reduced}T" in arrays else None
        factors = Factors(_decode_loop(arrays, original), second, values(arrays, "gain", "f"))
    return BoundedRealCertificate(proved, bound, storage, lmi, factors=factors)


def _encode_residual(certificate: ResidualCertificate) -> dict[str, Array]:
    basis, shift, primal, dual, distance = certificate.projection
    numbers = {"truncation": certificate.gain, "shift": shift, "distance": distance}
    arrays = {"basis": basis} | {key: np.array(x, float) for key, x in numbers.items()}
    for prefix, (J, T, gain, storage) in zip(_SIDES, (primal, dual), strict=True):
        arrays |= {f"{prefix}J": J, f"{prefix}T": T, f"{prefix}gain": np.array(gain, float)}
        arrays |= encode_storage(storage, prefix)
    return arrays


def _decode_link(arrays: Mapping[str, Array], proved: Claim) -> BoundedRealCertificate:
    by_residuals = _word(arrays, "type", _LINKS) == ResidualCertificate.kind
    return (_decode_residual if by_residuals else _decode_bounded_real)(arrays, proved)


def _decode_residual(arrays: Mapping[str, Array], proved: Claim) -> ResidualCertificate:
    common = _decode_bounded_real(arrays, proved)
    primal, dual = (
        Side(
            floats(arrays, f"{prefix}J"),
            floats(arrays, f"{prefix}T"),
            values(arrays, f"{prefix}gain", "f"),
            decode_storage(arrays, prefix),
        )
        for prefix in _SIDES
    )
    gain, shift, distance = (
        values(arrays, key, "f") for key in ("truncation", "shift", "distance")
    )
    projection = Projection(floats(arrays, "basis"), shift, primal, dual, distance)
    return ResidualCertificate(
        common.proved, common.bound, common.storage, common.lmi, projection=projection, gain=gain
    )


def _decode_loop(arrays: Mapping[str, Array], prefix: str) -> Loop:
    T, V, K, W = (floats(arrays, prefix + name) for name in "TVKW")
    if f"{prefix}X" not in arrays:
        return Loop(T, V, K, W)
    return Loop(T, V, K, W, floats(arrays, f"{prefix}X"), values(arrays, f"{prefix}delta", "f"))


def _encode_gramian(certificate: GramianCertificate) -> dict[str, Array]:
    arrays = {"orders": np.array(certificate.orders, int)}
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


def _decode_gramian(arrays: Mapping[str, Array]) -> GramianCertificate:
    original = _decode_blocks(arrays, "original.")
    proof = bases = None
    if "kind" in arrays:
        statement = Statement(
            _decode_blocks(arrays, "working."),
            values(arrays, "kind", "U"),
            values(arrays, "frequency", "f") if "frequency" in arrays else None,
            values(arrays, "sparse", "b"),
        )
        matrices = (_matrix(arrays, name, statement.sparse) for name in Gramians._fields)
        proof = CheckedGramians(statement, Gramians(*matrices))
    if "basis0" in arrays:
        bases = tuple(_matrix(arrays, f"basis{i}", False) for i in range(len(original.blocks)))
    orders = tuple(values(arrays, "orders", "i", axes=1))
    parts = (values(arrays, name, "f") for name in PARTS)
    found = GramianCertificate(
        original, _decode_blocks(arrays, "reduced."), proof, orders, bases, *parts
    )
    if "bound" not in arrays:
        return found
    return replace(found, rigorous=(values(arrays, "bound", "f"), decode_storage(arrays, "")))


def _encode_blocks(model: Partitioned, prefix: str) -> dict[str, Array]:
    blocks = {f"{prefix}blocks": np.array(model.blocks, int)} if model.structured else {}
    return encode_model(model.model, prefix) | blocks


def _decode_blocks(arrays: Mapping[str, Array], prefix: str) -> Partitioned:
    key = f"{prefix}blocks"
    blocks = values(arrays, key, "i", axes=1) if key in arrays else None
    return Partitioned.of(decode_model(arrays, prefix), blocks)


def _word(arrays: Mapping[str, Array], key: str, allowed: tuple[str, ...]) -> str:
    word: str = values(arrays, key, "U")
    if word not in allowed:
        raise InputError(f"The entry {key} is {word!r}, not {' or '.join(map(repr, allowed))}.")
    return word


def _matrix(arrays: Mapping[str, Array], key: str, sparse: bool) -> Matrix:
    X = decode_matrix(arrays, key)
    if X.dtype.kind != "f" or X.ndim != 2 or is_sparse(X) != sparse:
        raise InputError(f"The entry {key} is no {'sparse' if sparse else 'dense'} real matrix.")
    X = X.astype(float)
    if sparse:
        X.sum_duplicates()
    return X
