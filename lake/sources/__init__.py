"""Reads users' files and tables as columns of text or numbers, without knowing what they mean.

`survey` looks at the head of each file, which needs no engine if it is local. Each `Form` reads its
files whole, and `columns` gives what it reads one shape.
"""
