"""Benchmarks against peers. See docs/guides/performance.md."""
