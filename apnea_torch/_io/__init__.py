"""From a user's files to a Night: which format a file is in, and which files belong together."""
