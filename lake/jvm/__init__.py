"""Apache Spark with delta-spark: the engine of clusters, and of one machine that has Java."""
