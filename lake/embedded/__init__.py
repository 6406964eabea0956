"""Sail and delta-rs inside this process: the engine of one machine, with no Java.

Sail is at 0.x. All that it does differently from Spark is dealt with in this package, except for
the column expressions of `lake.columns`, which are written so that both engines agree.
"""
