"""The format of saved files, which docs/saving.md describes."""
