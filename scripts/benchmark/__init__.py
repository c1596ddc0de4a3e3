"""torch_dpe against d3rlpy, SCOPE-RL and EconML on the same logs. docs/benchmark.md describes it."""
