"""The parts of studies/benchmark.py."""
