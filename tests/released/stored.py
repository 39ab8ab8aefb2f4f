"""The objects that a release pickles, and what can be read from each."""

import re
import warnings

import numpy as np

import lmimor
from tests.released import calls


def objects():
    """Each name and object. What is computed on first use is unread, unless the name says so."""
    chosen = calls.TUNED + calls.NAMED + calls.LARGE
    chosen += [
        each
        for each in calls.ROUTES
        if each.model in ("unstable", "singular E", "stiff", "network", "integrator")
        or (each.model == "plain" and each.options)
    ]
    for each in chosen:
        yield each.name, each.run()
    for each in calls.TUNED[1:3]:
        readings(result := each.run())
        yield f"{each.name}, read", result
    G = calls.plain()
    reduced = lmimor.reduce(G, 2, method="balanced").model
    yield "refine", lmimor.refine(G, reduced)
    yield "bounded-real certificate", lmimor.certify(G, reduced)
    yield "Gramian certificate", lmimor.reduce(G, 2, method="extended").certificate
    yield "residual certificate", lmimor.reduce(calls.sparse_rod(), 1).certificate
    yield "comparison", lmimor.compare(G, 2, methods=["balanced", "hankel"])
    yield "study", lmimor.study(G, orders=[1, 2], methods="balanced")
    for method in ("auto", "balanced", "extended"):
        yield f"analysis, {method}", lmimor.analyze(G, method=method)


def verified(subject):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", lmimor.LmimorWarning)  # of a norm other than H∞
        return lmimor.verify(subject)


def printed(result):
    """The lines of a result, without the words for what its bound rests on."""
    return re.sub(r"(?m)^(bound +\S+) .*", r"\1", repr(result)).splitlines()


def readings(subject):
    """All that a user can read from an object, as plain data."""
    if isinstance(subject, lmimor.Certificate):
        return {"kind": subject.kind, "bound": subject.bound, "verify": verified(subject)}
    if isinstance(subject, lmimor.Analysis):
        return {"values": subject.values[:4].tolist(), "reduced": subject.reduce(2).error()}
    if isinstance(subject, lmimor.Study):
        names = ("order", "method", "bound", "error", "certified")
        return {"rows": [{name: row[name] for name in names} for row in subject.rows]}
    if isinstance(subject, lmimor.Comparison):
        rows = {row.method: {"error": row.error, "result": readings(row.result)} for row in subject}
        return {"rows": rows, "printed": [name for name in rows if name in repr(subject)]}
    # Reading `gramians` may run a solve, which `to_dict` then describes, so the order matters.
    found = {"to_dict": subject.to_dict(), "repr": printed(subject)}
    found |= {"certified": subject.certified, "error": subject.error()}
    system, start, gramians = subject.error_system, subject.start, subject.gramians
    return found | {
        "error_system": system and lmimor.hinf_norm(system),
        "start": start and {"bound": start.bound, "error": start.error()},
        "gramians": gramians and [list(np.shape(X)) for X in gramians],
        "verify": subject.certificate and verified(subject),
    }
