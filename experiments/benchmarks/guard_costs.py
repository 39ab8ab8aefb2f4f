"""What the guards and twins cost, and what tuning spends without them. Slycot judges the errors.

Writes guard-costs.md and .json.
"""

import time
from collections.abc import Sequence

import lmimor
from experiments import networks, reference, reporting
from experiments.reporting import Row

BUILT = {
    "four-disk, q = 2000": (lambda: lmimor.examples.four_disk(2000), (None, 6)),
    "four-disk, q = 100": (lambda: lmimor.examples.four_disk(), (None, 2)),
    "flexible plant's controller": (lmimor.examples.lqg_loop, (None, 4)),
    "flexible plant and controller": (lmimor.examples.lqg_loop, (6, 4)),
    "10 rooms": (lambda: networks.building(2, 5), (3,) * 10),
    "10 cars": (lambda: networks.platoon(10), (None,) + (4,) * 10),
    "10 generators": (lambda: networks.power_grid(10, infinite_bus=True), (5,) * 10),
}
SETTINGS = {"default": {}, "no twins": {"twins": False}, "free": {"guard": False, "twins": False}}


def measure(name: str, setting: str) -> Row:
    loop, orders = BUILT[name][0](), BUILT[name][1]
    start = time.process_time()
    result = lmimor.reduce(loop, orders, **SETTINGS[setting])
    seconds = time.process_time() - start
    parts = [result.side_effects[i] for i, order in enumerate(orders) if order is not None]
    return {
        "error": reference.slycot_error(loop, result.model),
        "margin": max(part.before.margins.disk / part.after.margins.disk for part in parts),
        "noise": max(part.after.noise_gain / part.before.noise_gain for part in parts),
        "unstable": sum(part.before.stable and not part.after.stable for part in parts),
        "seconds": seconds,
    }


def report(rows: Sequence[Row]) -> str:
    header = ["Loop", "Setting", "Error", "Disk margin falls", "Noise gain grows", "Made unstable"]
    lines = [
        [
            row["name"],
            row["setting"],
            *(f"{row[key]:.3g}" for key in ("error", "margin", "noise", "unstable", "seconds")),
        ]
        for row in rows
    ]
    return reporting.markdown_table([*header, "Seconds"], lines)


def main(arguments: Sequence[str] | None = None) -> None:
    options = reporting.resumable_parser(__doc__).parse_args(arguments)
    stem = reporting.output_stem(options, "guard-costs")
    names = list(BUILT)
    cases = [
        {"name": name, "setting": setting}
        for name in (names[:1] if options.quick else names)
        for setting in SETTINGS
        if setting != "no twins" or name in ("10 rooms", "10 cars")
    ]
    reporting.publish(stem, report(reporting.collect(options, stem, cases, measure)))


if __name__ == "__main__":
    reporting.run(main)
