"""Speed ratios and full-size studies: `python -m benchmarks`. The tests reuse some."""
