"""Clusters, links, meters, voltage inference and the max/min protocols."""
