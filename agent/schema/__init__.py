"""The YANG schema: its compiler, its nodes and their types. `loader.load_schema` returns it."""
