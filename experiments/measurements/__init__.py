"""Each measurement takes the settings of conf/measure.yaml, and yields the rows of a table, header first."""
