"""Calling the user's simulator: runs, failures, the cache and executors."""
