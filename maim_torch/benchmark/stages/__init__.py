"""The stages of a benchmarked scheme. Each file holds one kind, and the table that offers them.

true channel ─ know ─ select ─ place ─ link ─ detect
"""
