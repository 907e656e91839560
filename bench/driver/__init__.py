"""The driver behind scripts/bench.

`trials` and `peers` take samples, `rows` says which are compared, `report` and `plot` show them.
"""
