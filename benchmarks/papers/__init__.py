"""Repeats the papers' experiments with the library: `python -m benchmarks.papers`.

Each experiment has `run(quick)` for its results, `report(results)` for them as Markdown, and
`plot(results, figure)`. Everything is seeded, so only the times differ between runs.
"""
