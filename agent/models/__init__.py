"""One module per area of YANG; base.py says how to write one."""

# "module:Class" within this package, in the order in which they see a Set. Named rather than imported, so that
# importing one model does not import them all.
MODELS = (
    "system:System",
)
