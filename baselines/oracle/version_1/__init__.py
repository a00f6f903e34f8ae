"""The oracle of version 1: inverters as the standard has them, ratings, live controls and batteries."""
