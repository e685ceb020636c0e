"""The configuration: its edits, validation, transactions and storage.

paths            names from a client -> Paths through the schema
tree, view       configuration trees, their differences, and places in them
derived          the same trees with their defaults, and without their secrets
codec            JSON <-> trees
candidate        edits
validate         the constraints of the schema, by way of xpath and references
datastore        transactions, history and confirmed commits
store            the file that holds all that
files            configuration files
"""
