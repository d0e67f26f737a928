"""The format of saved files, which docs/file-format.md describes."""
