"""The frequencies and times at which a plot samples its models."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from lmimor.arrays import Array
from lmimor.errors import InputError
from lmimor.plotting.canvas import band_of
from lmimor.plotting.subject import Channel, Subject
from lmimor.progress import report
from lmimor.validation import positive_number

_BATCH = 64
# A curve is refined where it leaves the chord of its neighbours by this much, in decades.
_BEND = 0.004
# A response has settled once it stays within this share of its range.
_SETTLED = 0.02
_CHEAP_ORDER = 600


def checked_band(band: Any) -> tuple[float, float] | None:
    if band is None:
        return None
    ends = [positive_number("An end of band", end) for end in band] if np.iterable(band) else []
    if len(ends) != 2 or ends[0] >= ends[1]:
        raise InputError(f"band is {band!r}. Give a lower and a higher frequency, as (0.1, 100).")
    return ends[0], ends[1]


def frequency_range(models: Sequence[Subject]) -> tuple[float, float]:
    """A decade beyond the poles and any band, but no further than the Nyquist frequency."""
    rates = [model.rates for model in (*models, *_weights(models))]
    ends = [end for model in models for end in band_of(model.result) or () if 0 < end < np.inf]
    sizes = np.append(np.abs(_moving(np.concatenate(rates))), ends)
    if dt := models[0].system.dt:
        return min(sizes.min(initial=np.inf) / 10, 0.03 / dt), np.pi / dt
    return (sizes.min() / 10, sizes.max() * 10) if len(sizes) else (0.1, 10.0)


def gain_curves(
    models: Sequence[Subject], channel: Channel | None, low: float, high: float
) -> tuple[Array, Array]:
    """Frequencies, and in columns the first model's gain and that of its difference to each other.

    After these comes a column with the gain of Wo (G - Gr) Wi for each weighted result.
    """
    weighted = [index for index, model in enumerate(models[1:]) if model.weights is not None]
    weights = _weights(models[1:])
    entry = np.s_[:] if channel is None else np.s_[:, channel[0], channel[1], None, None]

    def measure(omega: Array) -> Array:
        first, *others = (model.transfer(omega, None if weighted else channel) for model in models)
        with np.errstate(invalid="ignore"):
            errors = [first - G for G in others]
            curves = [G[entry] if weighted else G for G in (first, *errors)]
            for index, Wi, Wo in zip(weighted, weights[::2], weights[1::2], strict=True):
                curves.append(Wo.transfer(omega, None) @ errors[index] @ Wi.transfer(omega, None))
            return np.column_stack([_gain(G) for G in curves])

    return sampled_curves(measure, [*models, *weights], low, high)


def sampled_gain(
    model: Subject, channel: Channel | None, low: float, high: float
) -> tuple[Array, Array]:
    """Frequencies, and the gain of one model at them."""
    omega, gains = gain_curves([model], channel, low, high)
    return omega, gains[:, 0]


def _weights(models: Sequence[Subject]) -> list[Subject]:
    """The input weight and the output weight of each weighted result."""
    pairs = [(model.weights.input, model.weights.output) for model in models if model.weights]
    return [Subject(weight, "weight") for pair in pairs for weight in pair]


def sampled_curves(
    measure: Callable[[Array], Array], models: Sequence[Subject], low: float, high: float
) -> tuple[Array, Array]:
    """Frequencies, and the real or complex columns that `measure` gives at them.

    The grid starts with the models' resonances, and is refined where a column's modulus bends.
    """
    budget = min(map(_affordable_frequencies, models))
    poles = np.concatenate([_sharpest_first(model.rates) for model in reversed(models)])
    # Just off the pole, so that an undamped one gives a finite peak.
    peaks = poles.imag * (1 + 1e-4 * (np.abs(poles.real) < 1e-9 * poles.imag))
    peaks = peaks[(low < peaks) & (peaks < high)][: budget // 3]
    # The error within a band often peaks at its ends.
    ends = [end for model in models for end in band_of(model.result) or () if low < end < high]
    peaks = np.append(peaks, ends)
    omega = np.unique(np.append(np.geomspace(low, high, min(budget // 2, 300)), peaks))
    gains = _in_batches(measure, omega)
    while len(new := _at_bends(omega, gains)[: min(budget - len(omega), budget // 8)]):
        omega, gains = np.append(omega, new), np.vstack([gains, _in_batches(measure, new)])
        gains, omega = gains[np.argsort(omega)], np.sort(omega)
    return omega, gains


def _moving(rates: Array) -> Array:
    """The poles that are not integrators, to rounding."""
    return np.asarray(rates[np.abs(rates) > 1e-13 * np.abs(rates).max(initial=0.0)])


def _sharpest_first(rates: Array) -> Array:
    rates = rates[rates.imag > 2 * np.abs(rates.real)]
    return np.asarray(rates[np.argsort(np.abs(rates.real))])


def _affordable_frequencies(model: Subject) -> int:
    G = model.system
    decomposition = G.D.size * min(G.D.shape)
    if model.is_sparse:
        cost = 5e3 * G.order * (1 + min(G.D.shape) / 30) + decomposition
    else:
        cost = 4 * G.order**2 * G.n_inputs + decomposition
    return int(np.clip(1e10 / cost, 48, 3000))


def _gain(values: Array) -> Array:
    finite = np.isfinite(values).all(axis=(1, 2))
    gains = np.full(len(values), np.nan)
    gains[finite] = np.linalg.svd(values[finite], compute_uv=False)[:, 0]
    return gains


def _in_batches(measure: Callable[[Array], Array], omega: Array) -> Array:
    parts = []
    for start in range(0, len(omega), _BATCH):
        report(f"frequency {omega[start]:.3g}")
        parts.append(measure(omega[start : start + _BATCH]))
    return np.vstack(parts)


def _at_bends(omega: Array, gains: Array) -> Array:
    """The middles of the gaps beside a bend, the most visible first."""
    gains = np.nan_to_num(np.abs(gains))
    floor = np.maximum(1e-6 * gains.max(axis=0), 1e-12 * gains.max()) + 1e-300
    x, y = np.log10(omega), np.log10(np.maximum(gains, floor))
    gaps = np.maximum(np.diff(x), 1e-300)
    share = (gaps[:-1] / (gaps[:-1] + gaps[1:]))[:, None]
    bends = np.pad(np.abs(y[1:-1] - y[:-2] - share * (y[2:] - y[:-2])).max(axis=1), 1)
    bends = np.maximum(bends[:-1], bends[1:])
    wanted = np.flatnonzero((bends > _BEND) & (gaps > 2e-4 * (x[-1] - x[0])))
    wanted = wanted[np.argsort(-(bends * gaps)[wanted])]
    return np.asarray(omega[wanted] * np.sqrt(omega[wanted + 1] / omega[wanted]))


def step_window(models: Sequence[Subject], channel: Channel | None) -> tuple[float, Channel]:
    """A time by which the response has settled, and `channel` or else the one that moves most."""
    full = models[0]
    guide = full
    if full.system.order > _CHEAP_ORDER:
        stable = [model for model in models[1:] if model.rates.size and model.rates.real.max() < 0]
        guide = max(stable, key=lambda model: model.system.order, default=full)
    end, settles = _slowest_time(guide)
    for _ in range(8):
        spacing, count = even_steps(end, 100 if guide.is_sparse else 400, full.system.dt)
        response = guide.step(spacing, count, channel)
        ranges = np.ptp(response, axis=0)
        row, column = map(int, np.unravel_index(ranges.argmax(), ranges.shape))
        channel, curve = channel or (row, column), response[:, row, column]
        away = np.flatnonzero(np.abs(curve - curve[-1]) > _SETTLED * ranges.max())
        if not settles or not len(away) or away[-1] > count / 2:
            break
        end = 1.4 * spacing * (away[-1] + 1)
        if away[-1] > count / 10 or spacing == full.system.dt:
            break
    assert channel is not None
    return max(end, 10 * full.system.dt), channel


def _slowest_time(model: Subject) -> tuple[float, bool]:
    """A time in which the slowest pole shows what it does, and whether all of them decay."""
    rates, G = _moving(model.rates), model.system
    shortest = G.dt * min(G.order + 2, 2000)  # a chain of delays has no pole to tell its length
    if not len(rates):
        return shortest or 10.0, False
    damped = np.abs(rates.real) > 1e-9 * np.abs(rates)
    if np.any(damped & (rates.real > 0)):
        return 4 / rates.real.max(), False
    times = np.append(10 / np.abs(rates.real[damped]), 30 / np.abs(rates[~damped]))
    end = times.max() + shortest
    if G.dt and model.is_sparse:
        end = min(end, 20_000 * G.dt)  # each sample is one product with A
    return float(end), bool(damped.all()) and len(rates) == len(model.rates)


def step_count(end: float, models: Sequence[Subject]) -> int:
    """Enough samples to draw the oscillations that last for a visible part of the window."""
    rates = np.concatenate([model.rates for model in models])
    fastest = rates.imag[np.abs(rates.real) * end < 200].max(initial=0.0)
    largest = max(model.system.order for model in models)
    return int(min(max(4 * fastest * end, 600), np.clip(1e7 / (largest or 1), 200, 1e4)))


def even_steps(end: float, count: int, dt: float) -> tuple[float, int]:
    """A spacing and about `count` steps of it that reach `end`; whole samples in discrete time."""
    if dt:
        spacing = dt * max(1.0, np.floor(end / dt / count))
    else:
        # With so few digits its multiples are exact, and one matrix exponential serves them all.
        mantissa, exponent = np.frexp(end / count)
        spacing = np.ldexp(np.ceil(mantissa * 2**20), exponent - 20)
    return float(spacing), int(np.ceil(end / spacing - 1e-9))
