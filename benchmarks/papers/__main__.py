"""Runs the experiments, prints their tables and draws their plots."""

import time
from pathlib import Path
from types import ModuleType
from typing import Any

import click

from benchmarks.papers import attributes, cvm, omnisketch, ranges, recordinality

EXPERIMENTS: dict[str, ModuleType] = {
    "recordinality": recordinality,
    "cvm": cvm,
    "omnisketch": omnisketch,
    "ranges": ranges,
    "attributes": attributes,
}


def draw(name: str, results: Any, folder: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 3.4), layout="constrained")
    EXPERIMENTS[name].plot(results, figure)
    folder.mkdir(parents=True, exist_ok=True)
    figure.savefig(folder / f"papers-{name}.png", dpi=90)


@click.command()
@click.argument("names", nargs=-1, type=click.Choice(list(EXPERIMENTS)))
@click.option("--quick", is_flag=True, help="Tiny streams and few trials: only shows that it runs.")
@click.option("--plots", type=click.Path(file_okay=False, path_type=Path), help="Write PNGs here.")
def main(names: tuple[str, ...], quick: bool, plots: Path | None) -> None:
    """Repeat the papers' experiments: all of them, or those named."""
    for name in names or EXPERIMENTS:
        start = time.process_time()
        results = EXPERIMENTS[name].run(quick)
        print(f"## {name} ({time.process_time() - start:.0f} CPU seconds)\n")
        print(EXPERIMENTS[name].report(results), end="\n\n", flush=True)
        if plots:
            draw(name, results, plots)


if __name__ == "__main__":
    main()
