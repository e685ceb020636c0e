"""Applies the configuration of interfaces to the kernel, and undoes exactly that when it is taken back.

A setting is written when it changes or its interface appears, and then left alone, so that `ip link set down` still
works. An address is put back whenever it is missing: the kernel drops IPv6 addresses each time a link goes down.
"""

import contextlib
import errno
import os
from collections.abc import Collection, Iterator
from pathlib import Path

from forwarding import api
from forwarding.addresses import address_text
from forwarding.host.interface_journal import Changes, InterfaceJournal
from forwarding.host.links import Host
from forwarding.netlink import constants as c
from forwarding.netlink.messages import encode_address
from forwarding.netlink.pyroute import LinkMessage, encode
from forwarding.netlink.socket import Netlink
from ipc.table import Table

_ALL = 0  # in place of an ifindex, for net.ipv6.conf.all
_MTU, _ENABLED = "mtu", "enabled"  # the other settings are sysctls
_IPV4_FORWARDING, _PROMOTE_SECONDARIES = "ipv4/forwarding", "ipv4/promote_secondaries"
_IPV6_DISABLED, _IPV6_MTU, _IPV6_FORWARDING = "ipv6/disable_ipv6", "ipv6/mtu", "ipv6/forwarding"
_IPV6_FORCE_FORWARDING = "ipv6/force_forwarding"  # before Linux 6.17, IPv6 forwards on all interfaces or on none
# Turning forwarding on for the whole host also sets it under `default`. That shows even where ours was on already.
_FORWARDING_BY_DEFAULT = {setting: f"default/{setting}" for setting in (_IPV4_FORWARDING, _IPV6_FORWARDING)}
_ORDER = (_MTU, _IPV6_DISABLED, _IPV6_MTU, _IPV4_FORWARDING, _IPV6_FORWARDING, _IPV6_FORCE_FORWARDING, _ENABLED)
_UNCONFIGURED = api.InterfaceConfig()


def _sysctl_file(interface: str, setting: str) -> str:
    family, _, name = setting.partition("/")
    return f"/proc/sys/net/{family}/conf/{interface}/{name}"


def _read_number(path: str) -> int:
    """Raises OSError. It takes a third of the time of a Path, and is called for thousands of links."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        return int(os.read(descriptor, 32))
    finally:
        os.close(descriptor)


def _write_sysctl(interface: str, setting: str, value: int) -> None:
    Path(_sysctl_file(interface, setting)).write_text(str(value))


def read_sysctl(interface: str, setting: str) -> int | None:
    """A setting such as "ipv4/rp_filter"; None if the kernel or the interface has none such."""
    try:
        return _read_number(_sysctl_file(interface, setting))
    except OSError:
        return None


class InterfaceConfigurator:
    """Writes the settings and addresses of interfaces, journals what it changed, and publishes their IP state."""

    def __init__(
        self,
        host: Host,
        wanted: Table[str, api.InterfaceConfig],
        state: Table[int, api.InterfaceConfig],
        netlink: Netlink,
        journal: InterfaceJournal,
    ) -> None:
        self._state = state
        self._host, self._wanted, self._netlink = host, wanted, netlink
        self._journal = journal
        self._failures: dict[int, list[str]] = {}
        self._differences: dict[int, list[str]] = {}  # that no write of ours could remove
        self._forwarding_ipv6: set[int] = set()  # as configured
        self.unaddressed: set[int] = set()  # links that run IPv6 without an address, so that none goes when it stops
        self._has_force_forwarding = read_sysctl("all", _IPV6_FORCE_FORWARDING) is not None

    def problems(self) -> list[str]:
        """Where the kernel differs from the configuration, and why."""
        return [text for found in (self._failures, self._differences) for i in sorted(found) for text in found[i]]

    def reconcile(self, ifindexes: Collection[int] | None = None) -> None:
        """Make the kernel agree with the configuration, on some interfaces or all, and wherever that has failed.

        The host's tables should be up to date.
        """
        links = self._host.interfaces
        due = {*links, *self._journal.interfaces} if ifindexes is None else ifindexes
        self._apply({i: self._wanted.get(links[i].name) if i in links else None for i in (*due, *self._failures)})

    def restore_all(self) -> None:
        """Undo every change in the journal."""
        self._apply(dict.fromkeys((*self._journal.interfaces, *self._forwarding_ipv6)))

    def read_state(self, ifindexes: Collection[int] | None = None) -> None:
        """Read the IPv4 and IPv6 settings of some interfaces or all from the kernel, and publish them."""
        links, forwards_on_all = self._host.interfaces, bool(read_sysctl("all", _IPV6_FORWARDING))
        states: dict[int, api.InterfaceConfig | None] = {}
        for ifindex in {*links, *self._state} if ifindexes is None else ifindexes:
            self._differences.pop(ifindex, None)
            self.unaddressed.discard(ifindex)
            states[ifindex] = self._read_interface(ifindex, forwards_on_all) if ifindex in links else None
        self._state.update(states)

    def _read_interface(self, ifindex: int, forwards_on_all: bool) -> api.InterfaceConfig:
        """The state of an interface. Notes where it differs from the configuration."""
        interface = self._host.interfaces[ifindex]
        name, config, ipv6 = interface.name, self._wanted.get(interface.name, _UNCONFIGURED), api.IpConfig()
        if (disabled := read_sysctl(name, _IPV6_DISABLED)) is not None:
            forwarding = bool(forwards_on_all or read_sysctl(name, _IPV6_FORCE_FORWARDING))
            ipv6 = api.IpConfig(not disabled, forwarding, read_sysctl(name, _IPV6_MTU))
        if interface.up and ipv6.enabled and all(len(own.address) == 4 for own in self._host.all_addresses(ifindex)):
            self.unaddressed.add(ifindex)
        # Linux has no switch for IPv4. An interface that has no address and does not forward comes closest.
        foreign = self._ipv4_addresses(ifindex) if config.ipv4.enabled is False else []
        forwarding = bool(read_sysctl(name, _IPV4_FORWARDING))
        ipv4 = api.IpConfig(config.ipv4.enabled is not False or forwarding or bool(foreign), forwarding, interface.mtu)
        found = []
        if foreign:
            found.append(f"IPv4 stays enabled on {name}: remove {', '.join(foreign)}, which lsrd did not add")
        if ipv6.forwarding and config.ipv6.forwarding is False:
            found.append(f"{name} forwards IPv6 although configured not to: net.ipv6.conf.all.forwarding is 1")
        if found:
            self._differences[ifindex] = found
        return api.InterfaceConfig(interface.enabled, ipv4, ipv6)

    def _ipv4_addresses(self, ifindex: int) -> list[str]:
        return [_prefix_text(key[1:]) for key in self._host.addresses_on.get(ifindex, ()) if len(key[1]) == 4]

    def _apply(self, configs: dict[int, api.InterfaceConfig | None]) -> None:
        """Apply these configurations, by ifindex. None undoes our changes."""
        self._failures = {}
        journal = self._journal.interfaces
        self._forwarding_ipv6.difference_update(configs)
        self._forwarding_ipv6.update(i for i, config in configs.items() if config and config.ipv6.forwarding)
        forward_on_all = not self._has_force_forwarding and self._forwarding_ipv6
        self._apply_settings(_ALL, {_IPV6_FORWARDING: 1} if forward_on_all else {})
        for ifindex in sorted(configs.keys() - {_ALL}):
            config = configs[ifindex] or _UNCONFIGURED
            if ifindex not in self._host.interfaces:
                journal.pop(ifindex, None)
            elif config != _UNCONFIGURED or ifindex in journal:
                self._apply_settings(ifindex, self._settings_of(config))
                self._apply_addresses(ifindex, config)
        self._journal.save((_ALL, *configs))

    def _settings_of(self, config: api.InterfaceConfig) -> dict[str, int]:
        """The value of each setting that a configuration names."""
        settings = {
            _ENABLED: config.enabled,
            _MTU: config.ipv4.mtu,
            _IPV4_FORWARDING: False if config.ipv4.enabled is False else config.ipv4.forwarding,
            _IPV6_DISABLED: None if config.ipv6.enabled is None else not config.ipv6.enabled,
            _IPV6_MTU: config.ipv6.mtu,
            _IPV6_FORWARDING: config.ipv6.forwarding,
            _IPV6_FORCE_FORWARDING: config.ipv6.forwarding if self._has_force_forwarding else None,
        }
        return {setting: int(value) for setting, value in settings.items() if value is not None}

    def _apply_settings(self, ifindex: int, wanted: dict[str, int]) -> None:
        """Write the settings whose wanted value has changed, and restore those that are no longer wanted."""
        changed = self._journal.interfaces.setdefault(ifindex, Changes()).settings
        for setting in _ORDER:
            original, applied = changed.get(setting, (None, None))
            value = wanted.get(setting)
            # The kernel resets the IPv6 MTU with the link's, and whenever the link comes up.
            if value == applied and (setting != _IPV6_MTU or value is None):
                continue
            with self._recording_failure(ifindex, f"set {setting.replace('/', ' ')}"):
                if value is not None:
                    self._change(ifindex, setting, value, changed)
                elif original is not None:
                    del changed[setting]
                    was_off = changed.pop(_FORWARDING_BY_DEFAULT.get(setting, ""), None)
                    if was_off and not original and read_sysctl("default", setting):
                        continue  # somebody else wants the host to forward
                    if self._read(ifindex, setting) == applied != original:  # else somebody has changed it since
                        self._write(ifindex, setting, original)

    def _change(self, ifindex: int, setting: str, value: int, changed: dict[str, tuple[int, int]]) -> None:
        """Write a setting, after recording its original value in the journal."""
        current = self._read(ifindex, setting)
        original = changed[setting][0] if setting in changed else current
        if current != value:
            changed[setting] = original, current  # all that a crash before the write must leave
            if setting in _FORWARDING_BY_DEFAULT and not read_sysctl("default", setting):
                changed[_FORWARDING_BY_DEFAULT[setting]] = 0, 0
            self._journal.save([ifindex])
            self._write(ifindex, setting, value)
        changed[setting] = original, value

    def _read(self, ifindex: int, setting: str) -> int:
        if setting in (_ENABLED, _MTU):
            return int(getattr(self._host.interfaces[ifindex], setting))
        return _read_number(_sysctl_file(self._name(ifindex), setting))

    def _write(self, ifindex: int, setting: str, value: int) -> None:
        if setting == _ENABLED:
            request = encode(LinkMessage, index=ifindex, flags=c.IFF_UP if value else 0, change=c.IFF_UP)
            self._netlink.request(c.RTM_SETLINK, 0, request)
        elif setting == _MTU:
            self._netlink.request(c.RTM_SETLINK, 0, encode(LinkMessage, index=ifindex, IFLA_MTU=value))
        elif ifindex == _ALL:
            self._write_for_all(setting, value)
        else:
            _write_sysctl(self._name(ifindex), setting, value)

    def _write_for_all(self, setting: str, value: int) -> None:
        """Write an `all` sysctl, and keep each interface's own value.

        Linux copies it to every interface, where forwarding would put an end to router advertisements' routes.
        """
        before = {name: read_sysctl(name, setting) for name in ("default", *self._host.by_name)}
        _write_sysctl("all", setting, value)
        for name, own in before.items():
            if own not in (None, value):
                with contextlib.suppress(FileNotFoundError):
                    _write_sysctl(name, setting, own)

    def _apply_addresses(self, ifindex: int, config: api.InterfaceConfig) -> None:
        """Remove the addresses that we added and are no longer wanted, and add those that are missing."""
        added = self._journal.interfaces[ifindex].addresses
        wanted = {address for ip in (config.ipv4, config.ipv6) if ip.enabled is not False for address in ip.addresses}
        present = {key[1:] for key in self._host.addresses_on.get(ifindex, ())}
        for address in sorted(added - wanted):
            added.remove(address)
            with self._recording_failure(ifindex, f"remove {_prefix_text(address)}", errno.EADDRNOTAVAIL):
                self._remove_address(ifindex, *address)
        if missing := sorted(wanted - present):
            new = set(missing) - added
            added |= new
            self._journal.save([ifindex])
            errors = self._netlink.batch(
                (c.RTM_NEWADDR, c.NLM_F_CREATE | c.NLM_F_EXCL, encode_address(ifindex, *address)) for address in missing
            )
            for position, error in errors.items():
                if missing[position] in new:
                    added.remove(missing[position])
                if error.errno != errno.EEXIST or missing[position] in new:
                    self._record_failure(ifindex, f"add {_prefix_text(missing[position])}", error)

    def _remove_address(self, ifindex: int, address: bytes, length: int) -> None:
        """Remove one address only. Unless told to promote one, Linux deletes its IPv4 secondaries with it."""
        promote = self._read(ifindex, _PROMOTE_SECONDARIES)
        self._write(ifindex, _PROMOTE_SECONDARIES, 1)
        try:
            self._netlink.request(c.RTM_DELADDR, 0, encode_address(ifindex, address, length))
        finally:
            self._write(ifindex, _PROMOTE_SECONDARIES, promote)

    @contextlib.contextmanager
    def _recording_failure(self, ifindex: int, what: str, ignored_errno: int = 0) -> Iterator[None]:
        """Turn an OSError into one of `problems`, and carry on."""
        try:
            yield
        except OSError as error:
            if error.errno != ignored_errno:
                self._record_failure(ifindex, what, error)

    def _record_failure(self, ifindex: int, what: str, error: OSError) -> None:
        self._failures.setdefault(ifindex, []).append(f"cannot {what} on {self._name(ifindex)}: {error.strerror}")

    def _name(self, ifindex: int) -> str:
        return "all" if ifindex == _ALL else self._host.name(ifindex)


def _prefix_text(address: tuple[bytes, int]) -> str:
    return f"{address_text(address[0])}/{address[1]}"
