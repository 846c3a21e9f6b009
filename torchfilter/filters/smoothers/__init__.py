"""The backward passes of each family of filters."""
