"""The edge cases of the rules that both the Python and the BPF programs have."""

# Whether packets to an address may enter an LSP, and may cause an ICMP error there.
DESTINATIONS = {
    "0.0.0.1": True,
    "126.255.255.255": True,
    "127.0.0.0": False,
    "127.255.255.255": False,
    "128.0.0.0": True,
    "169.254.7.1": True,
    "223.255.255.255": True,
    "224.0.0.0": False,
    "239.255.255.255": False,
    "240.0.0.1": True,
    "255.255.255.254": True,
    "255.255.255.255": False,
    "::1": False,
    "::2": True,
    "::1:0:0:1": True,
    "::fffe:ffff:ffff": True,
    "::ffff:0.0.0.0": False,
    "::ffff:127.0.0.1": False,
    "::1:ffff:127.0.0.1": True,
    "64:ff9b::1": True,
    "2001:db8::1": True,
    "fd00::1": True,
    "fe7f:ffff::1": True,
    "fe80::1": False,
    "febf:ffff::1": False,
    "fec0::1": True,
    "ff00::": False,
    "ff02::2": False,
}

# Whether a packet from an address may cause an ICMP error.
SOURCES = {
    "0.0.0.0": False,
    "0.0.0.1": True,
    "223.255.255.255": True,
    "224.0.0.0": False,
    "255.255.255.255": False,
    "::": False,
    "::1": False,
    "::ffff:192.0.2.1": False,
    "64:ff9b::1": True,
    "fd00::1": True,
    "ff02::1": False,
}

# Whether a frame with a VLAN tag is for the link itself, by the tag's priority, DEI and VLAN ID.
TAGS = {0x0000: True, 0xA000: True, 0x1000: True, 0x0001: False, 0xA005: False, 0x0800: False, 0x0FFF: False}
