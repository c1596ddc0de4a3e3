"""torch_dpe against d3rlpy and SCOPE-RL on the same logs. docs/benchmark.md describes it."""
