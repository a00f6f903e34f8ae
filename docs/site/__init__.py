"""Builds the manual's Markdown into a site. In a clone, with the extra ``docs``: ``python -m docs.site``."""
