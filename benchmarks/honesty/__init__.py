"""Error estimates against true errors, on random problems: `python -m benchmarks.honesty --help`."""
