"""Boess's Tables 1 and 2: the error of each impulse response of the first model, at α = 12.

Writes boess-tables.md and .json. The run is so short that --quick does the same work.
"""

from collections.abc import Sequence

from experiments import reporting
from experiments.replications import boess_models as models

ALPHA = 12.0
TABLE_ORDERS = {"Table 1": 10, "Table 2": 5}


def measure(order: int) -> dict[str, list[float]]:
    model = models.first_model()
    reduced = {
        "standard": models.standard_method(model, order),
        "α-bounded": models.alpha_bounded(model, order, ALPHA).model,
    }
    return {name: models.relative_errors(model, small).tolist() for name, small in reduced.items()}


def table(order: int, errors: dict[str, list[float]]) -> str:
    columns = zip(errors["standard"], errors["α-bounded"], models.PAPER_ERRORS[order], strict=True)
    rows = [
        (
            str(number),
            f"{standard:.5g}",
            "0" if number in models.PAPER_EXACT_INPUTS[order] else "1",
            f"{bounded:.4e}",
            f"{printed:.4e}",
        )
        for number, (standard, bounded, printed) in enumerate(columns, start=1)
    ]
    return reporting.markdown_table(["Input", "Standard", "Paper", "α-bounded", "Paper"], rows)


def main(arguments: Sequence[str] | None = None) -> None:
    options = reporting.parser(__doc__).parse_args(arguments)
    stem = reporting.output_stem(options, "boess-tables")
    errors = {title: measure(order) for title, order in TABLE_ORDERS.items()}
    reporting.write_json(stem.with_suffix(".json"), errors)
    sections = (
        f"{title}: order {order}\n\n{table(order, errors[title])}"
        for title, order in TABLE_ORDERS.items()
    )
    reporting.publish(stem, "\n".join(sections))


if __name__ == "__main__":
    reporting.run(main)
