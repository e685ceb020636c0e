"""One package per area of YANG; base.py says how to write one."""

# "module:Class" within this package, in the order in which they see a Set. Named rather than imported, so that
# importing one model does not import them all.
MODELS = (
    "system.health:System",
    "system.commits:Commits",
    "system.yang_library:YangLibrary",
    "ldp.key_chains:KeyChains",
    "ldp.sessions:Ldp",
    "ldp.labels:LdpLabels",
    "ldp.bindings:LdpBindingsState",
    "routing.forwarding:Forwarding",
    "routing.interfaces:Interfaces",
    "routing.openconfig_interfaces:OpenConfigInterfaces",
    "routing.static_routes:StaticRoutes",
    "mpls.settings:Mpls",
    "mpls.static_lsps:StaticLsps",
    "mpls.pseudowires:Pseudowires",
    "ldp.pseudowires:LdpPseudowires",
    "mpls.circuit_addresses:CircuitAddresses",
    "mpls.lfib:Lfib",
    "mpls.bgp:Bgp",
    "mpls.ribs:Ribs",
    "ldp.fec_events:FecEvents",
    "oam.operations:Oam",
    "oam.monitors:Monitors",
)
