"""The tables and pictures of the papers, reproduced."""
