"""The three deep agents: their options and presets, and how their parts are joined."""
