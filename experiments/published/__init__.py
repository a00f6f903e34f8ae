"""The leaderboard's episodes as data, for comparing a controller with them without running them again."""
