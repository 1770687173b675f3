"""Running experiments: configs, drivers, checkpoints, sweeps, TensorBoard and reports."""
