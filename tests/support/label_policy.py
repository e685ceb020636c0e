"""Paths and values for LDP's label policies."""

from lab.config import IPV6, LDP

SETS = "/ietf-routing-policy:routing-policy/defined-sets"
FAMILY = {4: f"{LDP}/global/address-families/ipv4", 6: f"{LDP}/global/address-families/{IPV6}"}
POLICY = {version: f"{path}/label-policy" for version, path in FAMILY.items()}


def prefix_range(prefix, lower=None, upper=None):
    length = int(prefix.partition("/")[2])
    return {"ip-prefix": prefix, "mask-length-lower": lower or length, "mask-length-upper": upper or length}


def prefix_set(name, *prefixes, mode=None):
    """An update that makes a set of exactly these prefixes, or of results of `prefix_range`."""
    entries = [prefix_range(prefix) if isinstance(prefix, str) else prefix for prefix in prefixes]
    mode = mode or ("ipv6" if ":" in entries[0]["ip-prefix"] else "ipv4")
    return {f"{SETS}/prefix-sets/prefix-set[name={name}][mode={mode}]": {"prefixes": {"prefix-list": entries}}}
