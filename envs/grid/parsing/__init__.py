"""From a user's files to one script that needs none of them."""
