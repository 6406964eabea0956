"""What a table's text means, decided without Spark.

`binding` names a file's columns, `profile` counts how their values are written, `plan` decides from
the counts how to read them, and `parser` applies the plan. `one_pass` does all three at once.
"""
