"""A small graph of scalar operations. Running a formula on symbols builds it, and each backend renders it.

It knows nothing of problems, terms or devices.
"""
