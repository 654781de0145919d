"""The solvers `descent` and `paper`: the paper's coordinate descent, over an arg-max oracle's policies."""
