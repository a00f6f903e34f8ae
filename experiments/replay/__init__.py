"""A recorded episode, run again and written as one page that plays it."""
