"""Many runs: configs, run folders, checkpoints, and the workers that carry them out."""
