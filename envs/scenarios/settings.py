from feedergym.envs.settings import Settings

__all__ = ["Settings"]
