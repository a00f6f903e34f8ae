"""The power-flow engines. Each implements `feedergym.envs.grid.engine.Engine`."""
