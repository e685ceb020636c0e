"""The configuration: its edits, validation, transactions and storage.

paths               paths through the schema, from the names that a client gives
tree, view          configuration trees, their differences, and places in them
derived             the same trees with their defaults, and without their secrets
codec               trees from and to JSON
candidate           edits
implicit            the interface entries that references imply
validate            the constraints of the schema, by way of xpath and references
datastore           transactions and confirmed commits
scheduling          running those one at a time, and their timer
history, journal    the commits so far, and the changes of each
store               the file that holds them
files, yaml_reader  configuration files
"""
