"""Speed, as ratios to other tools within one run. Start it with `python -m benchmarks`."""
