"""Applies the configuration of interfaces to the kernel, and undoes exactly that when it is taken back.

A setting is written when it changes or its interface appears, and then left alone, so that `ip link set down` still
works. An address is put back whenever it is missing: the kernel drops IPv6 addresses each time a link goes down.
"""

import contextlib
import errno
from collections.abc import Iterator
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


def _sysctl_file(interface: str, setting: str) -> Path:
    family, _, name = setting.partition("/")
    return Path("/proc/sys/net", family, "conf", interface, name)


def read_sysctl(interface: str, setting: str) -> int | None:
    """A setting such as "ipv4/rp_filter"; None if the kernel or the interface has none such."""
    try:
        return int(_sysctl_file(interface, setting).read_bytes())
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
        self._failures: list[str] = []
        self._has_force_forwarding = read_sysctl("all", _IPV6_FORCE_FORWARDING) is not None

    def problems(self) -> list[str]:
        """Where the kernel differs from the configuration, and why."""
        found = list(self._failures)
        for name, config in self._wanted.items():
            ifindex = self._host.by_name.get(name, 0)
            actual = self._state.get(ifindex)
            if config.ipv4.enabled is False and (addresses := self._ipv4_addresses(ifindex)):
                found.append(f"IPv4 stays enabled on {name}: remove {', '.join(addresses)}, which lsrd did not add")
            if actual and actual.ipv6.forwarding and config.ipv6.forwarding is False:
                found.append(f"{name} forwards IPv6 although configured not to: net.ipv6.conf.all.forwarding is 1")
        return found

    def reconcile(self) -> None:
        """Make the kernel agree with the configuration. The host's tables should be up to date."""
        by_name = self._host.by_name
        self._apply({by_name[name]: config for name, config in self._wanted.items() if name in by_name})

    def restore_all(self) -> None:
        """Undo every change in the journal."""
        self._apply({})

    def read_state(self) -> None:
        """Read each interface's IPv4 and IPv6 settings from the kernel, and publish them."""
        forwards_on_all = read_sysctl("all", _IPV6_FORWARDING)
        states = {}
        for ifindex, interface in self._host.interfaces.items():
            name, ipv6 = interface.name, api.IpConfig()
            if (disabled := read_sysctl(name, _IPV6_DISABLED)) is not None:
                forwarding = bool(forwards_on_all or read_sysctl(name, _IPV6_FORCE_FORWARDING))
                ipv6 = api.IpConfig(not disabled, forwarding, read_sysctl(name, _IPV6_MTU))
            # Linux has no switch for IPv4. An interface that has no address and does not forward comes closest.
            wanted = self._wanted.get(name, api.InterfaceConfig()).ipv4.enabled is not False
            forwarding = bool(read_sysctl(name, _IPV4_FORWARDING))
            ipv4 = api.IpConfig(wanted or forwarding or bool(self._ipv4_addresses(ifindex)), forwarding, interface.mtu)
            states[ifindex] = api.InterfaceConfig(interface.enabled, ipv4, ipv6)
        self._state.replace(states)

    def _ipv4_addresses(self, ifindex: int) -> list[str]:
        return [_prefix_text(key[1:]) for key in self._host.addresses_on.get(ifindex, ()) if len(key[1]) == 4]

    def _apply(self, configs: dict[int, api.InterfaceConfig]) -> None:
        """Apply these configurations, by ifindex, and undo our changes to all other interfaces."""
        self._failures = []
        journal = self._journal.interfaces
        for ifindex in journal.keys() - self._host.interfaces.keys() - {_ALL}:
            del journal[ifindex]
        forward_on_all = not self._has_force_forwarding and any(config.ipv6.forwarding for config in configs.values())
        self._apply_settings(_ALL, {_IPV6_FORWARDING: 1} if forward_on_all else {})
        for ifindex in sorted({*configs, *journal} - {_ALL}):
            config = configs.get(ifindex, api.InterfaceConfig())
            self._apply_settings(ifindex, self._settings_of(config))
            self._apply_addresses(ifindex, config)
        self._journal.save()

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
            self._journal.save()
            self._write(ifindex, setting, value)
        changed[setting] = original, value

    def _read(self, ifindex: int, setting: str) -> int:
        if setting in (_ENABLED, _MTU):
            return int(getattr(self._host.interfaces[ifindex], setting))
        return int(_sysctl_file(self._name(ifindex), setting).read_bytes())

    def _write(self, ifindex: int, setting: str, value: int) -> None:
        if setting == _ENABLED:
            request = encode(LinkMessage, index=ifindex, flags=c.IFF_UP if value else 0, change=c.IFF_UP)
            self._netlink.request(c.RTM_SETLINK, 0, request)
        elif setting == _MTU:
            self._netlink.request(c.RTM_SETLINK, 0, encode(LinkMessage, index=ifindex, IFLA_MTU=value))
        elif ifindex == _ALL:
            self._write_for_all(setting, value)
        else:
            _sysctl_file(self._name(ifindex), setting).write_text(str(value))

    def _write_for_all(self, setting: str, value: int) -> None:
        """Write an `all` sysctl, and keep each interface's own value.

        Linux copies it to every interface, where forwarding would put an end to router advertisements' routes.
        """
        before = {name: read_sysctl(name, setting) for name in ("default", *self._host.by_name)}
        _sysctl_file("all", setting).write_text(str(value))
        for name, own in before.items():
            if own not in (None, value):
                with contextlib.suppress(FileNotFoundError):
                    _sysctl_file(name, setting).write_text(str(own))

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
            self._journal.save()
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
        self._failures.append(f"cannot {what} on {self._name(ifindex)}: {error.strerror}")

    def _name(self, ifindex: int) -> str:
        return "all" if ifindex == _ALL else self._host.name(ifindex)


def _prefix_text(address: tuple[bytes, int]) -> str:
    return f"{address_text(address[0])}/{address[1]}"
