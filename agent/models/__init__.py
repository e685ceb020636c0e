"""One module per area of YANG; base.py says how to write one."""

# "module:Class" within this package, in the order in which they see a Set. Named rather than imported, so that
# importing one model does not import them all.
MODELS = (
    "system:System",
    "commits:Commits",
    "yang_library:YangLibrary",
    "key_chains:KeyChains",
    "ldp:Ldp",
    "ldp_labels:LdpLabels",
    "ldp_bindings:LdpBindingsState",
    "forwarding:Forwarding",
    "interfaces:Interfaces",
    "static_routes:StaticRoutes",
    "mpls:Mpls",
    "static_lsps:StaticLsps",
    "lfib:Lfib",
    "ribs:Ribs",
    "fec_events:FecEvents",
    "oam:Oam",
    "oam_monitors:Monitors",
)
