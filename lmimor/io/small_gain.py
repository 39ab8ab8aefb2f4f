"""The entries of a certificate by stand-ins, beyond those of any bounded-real one."""

from collections.abc import Callable, Mapping

import numpy as np

from lmimor.arrays import Array
from lmimor.certificates.bounded_real import BoundedRealCertificate
from lmimor.certificates.claim import Claim
from lmimor.certificates.small_gain import Chain, Gain, SmallGainCertificate, loops_of
from lmimor.errors import InputError
from lmimor.io.encoding import decode_model, encode_model
from lmimor.io.entries import decode_storage, encode_storage, floats, values
from lmimor.models.interconnection import parts_of
from lmimor.models.partition import Partitioned
from lmimor.systems.system import System

_CHAINS = ("original_chain.", "reduced_chain.")
# The entries of a proof without its claim, and the way back.
Encode = Callable[[BoundedRealCertificate], dict[str, Array]]
Decode = Callable[[Mapping[str, Array], Claim], BoundedRealCertificate]


def encode_chains(certificate: SmallGainCertificate, encode: Encode) -> dict[str, Array]:
    """A stand-in's subsystem is stored only in its loop."""
    arrays = {"truncation": np.array(certificate.gain, float)}
    arrays["stand_ins"] = np.array(len(certificate.stand_ins))
    for number, link in enumerate(certificate.stand_ins):
        own = {"type": np.array(link.kind)} | encode(link)
        own |= encode_model(link.reduced.model, "model.")
        arrays |= {f"stand_in{number}.{key}": X for key, X in own.items()}
    for prefix, chain in zip(_CHAINS, certificate.chains, strict=True):
        if chain is not None:
            arrays[f"{prefix}links"] = np.array(chain.links, int)
            arrays[f"{prefix}scales"] = chain.scales
            for name, gain in zip("LRM", (chain.L, chain.R, chain.M), strict=True):
                arrays[f"{prefix}{name}.gain"] = np.array(gain.bound, float)
                arrays |= encode_storage(gain.storage, f"{prefix}{name}.")
    return arrays


def decode_chains(
    arrays: Mapping[str, Array], common: BoundedRealCertificate, decode: Decode
) -> SmallGainCertificate:
    first, second = (_chain(arrays, prefix) for prefix in _CHAINS)
    subsystems: dict[int, System] = {}
    for chain, side in zip((second, first), reversed(loops_of(common.proved)), strict=True):
        subsystems |= zip(chain.links if chain else (), parts_of(side), strict=False)
    links = []
    for number in range(values(arrays, "stand_ins", "i")):
        if number not in subsystems:
            raise InputError(f"No subsystem is linked to stand-in {number}.")
        prefix = f"stand_in{number}."
        own = {key.removeprefix(prefix): X for key, X in arrays.items() if key.startswith(prefix)}
        models = subsystems[number], decode_model(arrays, f"{prefix}model.")
        links.append(decode(own, Claim(Partitioned.of(models[0]), Partitioned.of(models[1]))))
    return SmallGainCertificate(
        common.proved,
        common.bound,
        common.storage,
        common.lmi,
        stand_ins=tuple(links),
        chains=(first, second),
        gain=values(arrays, "truncation", "f"),
    )


def _chain(arrays: Mapping[str, Array], prefix: str) -> Chain | None:
    if not any(key.startswith(prefix) for key in arrays):
        return None
    L, R, M = (
        Gain(
            values(arrays, f"{prefix}{name}.gain", "f"), decode_storage(arrays, f"{prefix}{name}.")
        )
        for name in "LRM"
    )
    links = tuple(values(arrays, f"{prefix}links", "i", axes=1))
    return Chain(links, floats(arrays, f"{prefix}scales"), L, R, M)
