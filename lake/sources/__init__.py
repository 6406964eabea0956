"""Reads users' files and tables as columns of text or numbers, without knowing what they mean.

`discovery.read_heads` gives a `Fragment` for each file, sheet or table, and needs no engine if they
are local. A fragment's `Form` reads it whole, and `Shape` turns what it reads into columns.
"""
