"""The learners that we compare with. `docs/baselines.md` gives their sources and tuning."""
