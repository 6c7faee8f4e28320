"""The functions that users call: each wires data, estimators, execution and results together."""
