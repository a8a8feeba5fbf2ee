"""Benchmarks beside the peers. Run them with `scripts/bench/run`."""
