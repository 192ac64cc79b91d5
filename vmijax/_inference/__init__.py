"""The engine: a `Problem`, the solver that minimises it, and its `Posterior`."""
