"""The few calls that we need of libbpf 1.x. Each returns a negative errno, or a null pointer with errno set."""

import ctypes
import errno
import functools
import itertools
import logging
import os
import struct
from collections.abc import Callable, Collection, Iterator, Mapping
from ctypes import byref, c_bool, c_char_p, c_int, c_size_t, c_uint32, c_uint64, c_void_p
from pathlib import Path

from forwarding.dataplane import DataplaneError

log = logging.getLogger(__name__)

_BATCH = 4096
_MAX_MAPS = 64  # of one program, the kernel's limit
_WARNING = 0
_PERCPU_ARRAY = 6
_MAP_INFO = struct.Struct("=I4xII8x16s")  # struct bpf_map_info: type, key size, value size, name
_PROGRAM_INFO = struct.Struct("=52xIQ")  # struct bpf_prog_info: room for map IDs, and where

_SIGNATURES: dict[str, tuple[type, list[type]]] = {
    "bpf_object__open_mem": (c_void_p, [c_char_p, c_size_t, c_void_p]),
    "bpf_object__load": (c_int, [c_void_p]),
    "bpf_object__close": (c_int, [c_void_p]),
    "bpf_object__next_map": (c_void_p, [c_void_p, c_void_p]),
    "bpf_object__next_program": (c_void_p, [c_void_p, c_void_p]),
    "bpf_map__name": (c_char_p, [c_void_p]),
    "bpf_map__fd": (c_int, [c_void_p]),
    "bpf_map__reuse_fd": (c_int, [c_void_p, c_int]),
    "bpf_program__name": (c_char_p, [c_void_p]),
    "bpf_program__set_autoload": (c_int, [c_void_p, c_bool]),
    "bpf_program__fd": (c_int, [c_void_p]),
    "bpf_prog_bind_map": (c_int, [c_int, c_int, c_void_p]),
    "bpf_prog_get_fd_by_id": (c_int, [c_uint32]),
    "bpf_map_get_fd_by_id": (c_int, [c_uint32]),
    "bpf_obj_get_info_by_fd": (c_int, [c_int, c_void_p, c_void_p]),
    "bpf_map_lookup_elem": (c_int, [c_int, c_char_p, c_void_p]),
    "bpf_map_update_elem": (c_int, [c_int, c_char_p, c_char_p, c_uint64]),
    "bpf_map_delete_elem": (c_int, [c_int, c_char_p]),
    "bpf_map_update_batch": (c_int, [c_int, c_char_p, c_char_p, c_void_p, c_void_p]),
    "bpf_map_delete_batch": (c_int, [c_int, c_char_p, c_void_p, c_void_p]),
    "bpf_map_lookup_batch": (c_int, [c_int, c_void_p, c_void_p, c_void_p, c_void_p, c_void_p, c_void_p]),
    "libbpf_num_possible_cpus": (c_int, []),
    "libbpf_set_print": (c_void_p, [c_void_p]),
}


@ctypes.CFUNCTYPE(c_int, c_int, c_char_p, c_void_p)  # type: ignore[untyped-decorator]
def _print(level: int, template: bytes, arguments: int) -> int:
    """Log libbpf's warnings at debug level.

    libbpf would write them to stderr, with advice about limits that is wrong when a capability is missing.
    """
    if level == _WARNING and log.isEnabledFor(logging.DEBUG):
        text = ctypes.create_string_buffer(1 << 22)  # the verifier's log comes in one piece
        ctypes.CDLL(None).vsnprintf(text, c_size_t(len(text)), template, c_void_p(arguments))
        log.debug("%s", text.value.decode(errors="replace").rstrip()[-4000:])
    return 0


@functools.cache
def _library() -> ctypes.CDLL:
    library = ctypes.CDLL("libbpf.so.1", use_errno=True)
    for name, (result, arguments) in _SIGNATURES.items():
        function = getattr(library, name)
        function.restype, function.argtypes = result, arguments
    library.libbpf_set_print(_print)
    return library


def _checked(result: int) -> int:
    """The result of a call, or OSError for a negative one."""
    if result < 0:
        raise OSError(-result, os.strerror(-result))
    return result


def _read_info(fd: int, info: bytes) -> bytes:
    """Have the kernel fill in a bpf_map_info or bpf_prog_info."""
    buffer = ctypes.create_string_buffer(info, len(info))
    _checked(_library().bpf_obj_get_info_by_fd(fd, buffer, byref(c_uint32(len(info)))))
    return buffer.raw


class Map:
    """A BPF map, whose descriptor it owns. Keys and values are bytes; the `_many` methods take them joined."""

    on_write: Callable[[], None] = staticmethod(lambda: None)
    """Called after each change."""

    def __init__(self, fd: int) -> None:
        self.fd = fd
        self.key_size: int
        self.value_size: int
        kind, self.key_size, self.value_size, name = _MAP_INFO.unpack(_read_info(fd, bytes(_MAP_INFO.size)))
        if kind == _PERCPU_ARRAY:  # a value is those of all CPUs, each aligned to 8 octets
            self.value_size = (self.value_size + 7 & ~7) * possible_cpus()
        self.name: str = name.rstrip(b"\0").decode()

    def close(self) -> None:
        os.close(self.fd)

    def get(self, key: bytes) -> bytes | None:
        """The value of a key, which in a trie is that of its longest match."""
        value = ctypes.create_string_buffer(self.value_size)
        result = _library().bpf_map_lookup_elem(self.fd, key, value)
        if result == -errno.ENOENT:
            return None
        _checked(result)
        return value.raw

    def set(self, key: bytes, value: bytes) -> None:
        _checked(_library().bpf_map_update_elem(self.fd, key, value, 0))
        self.on_write()

    def write(self, key: bytes, value: bytes) -> None:
        """`set`, for a map that may be full. Raises DataplaneError."""
        try:
            self.set(key, value)
        except OSError as error:
            raise DataplaneError(f"cannot write the BPF map: {error.strerror}") from error

    def discard(self, key: bytes) -> None:
        if (result := _library().bpf_map_delete_elem(self.fd, key)) != -errno.ENOENT:
            _checked(result)
            self.on_write()

    def set_many(self, keys: bytes, values: bytes) -> dict[int, str]:
        """Write a batch, and return the errors by position. The kernel stops at the first, so the rest go singly."""
        total = len(keys) // self.key_size
        done = c_uint32(total)
        failed = total and _library().bpf_map_update_batch(self.fd, keys, values, byref(done), None)
        if total:
            self.on_write()
        if not failed:
            return {}
        errors = {}
        for at in range(done.value % total, total):  # a batch that was refused whole leaves the count as it was
            try:
                self.write(_item(keys, at, self.key_size), _item(values, at, self.value_size))
            except DataplaneError as error:
                errors[at] = str(error)
        return errors

    def discard_many(self, keys: bytes) -> None:
        total = len(keys) // self.key_size
        done = c_uint32(total)
        if total and _library().bpf_map_delete_batch(self.fd, keys, byref(done), None):
            for at in range(done.value % total, total):
                self.discard(_item(keys, at, self.key_size))
        if total:
            self.on_write()

    def items(self) -> Iterator[tuple[bytes, bytes]]:
        for keys, values in self.batches():
            for at in range(len(keys) // self.key_size):
                yield _item(keys, at, self.key_size), _item(values, at, self.value_size)

    def batches(self, after: bytes | None = None) -> Iterator[tuple[bytes, bytes]]:
        """Read the whole map, as joined keys and joined values.

        A trie starts over if the key last read is deleted meanwhile, so collect first and delete afterwards.
        One whose keys all have the full length is read in their order, and from the key `after` on if it has that.
        """
        size = min(_BATCH, max(64, (1 << 18) // self.value_size))
        keys = ctypes.create_string_buffer(size * self.key_size)
        values = ctypes.create_string_buffer(size * self.value_size)
        position = ctypes.create_string_buffer(max(self.key_size, 4))
        start: object = after
        while True:
            count = c_uint32(size)
            result = _library().bpf_map_lookup_batch(self.fd, start, position, keys, values, byref(count), None)
            if result != -errno.ENOENT:  # which comes with the last items
                _checked(result)
            read = count.value
            yield ctypes.string_at(keys, read * self.key_size), ctypes.string_at(values, read * self.value_size)
            if result:
                return
            start = position


def _item(joined: bytes, position: int, size: int) -> bytes:
    return joined[position * size : (position + 1) * size]


def possible_cpus() -> int:
    return _checked(_library().libbpf_num_possible_cpus())


def maps_of_program(program_id: int) -> dict[str, Map]:
    """Open the maps that a loaded program uses, by name. Needs CAP_SYS_ADMIN."""
    fd = _checked(_library().bpf_prog_get_fd_by_id(program_id))
    ids = (c_uint32 * _MAX_MAPS)()
    try:
        count, _ = _PROGRAM_INFO.unpack(_read_info(fd, _PROGRAM_INFO.pack(_MAX_MAPS, ctypes.addressof(ids))))
    finally:
        os.close(fd)
    maps = [Map(_checked(_library().bpf_map_get_fd_by_id(map_id))) for map_id in ids[:count]]
    return {found.name: found for found in maps}


def load(path: Path, wanted: Collection[str], reuse: Mapping[str, Map]) -> tuple[dict[str, int], dict[str, Map]]:
    """Load some programs of an object file on the given maps, or new ones. The caller owns what is returned."""
    library, image = _library(), path.read_bytes()
    handle = library.bpf_object__open_mem(image, len(image), None)
    if not handle:
        _checked(-ctypes.get_errno())
    try:
        maps, programs = {}, {}
        item = None
        while item := library.bpf_object__next_map(handle, item):
            maps[library.bpf_map__name(item).decode()] = item
        while item := library.bpf_object__next_program(handle, item):
            if (name := library.bpf_program__name(item).decode()) in wanted:
                programs[name] = item
            else:
                _checked(library.bpf_program__set_autoload(item, False))
        for name, existing in reuse.items():
            _checked(library.bpf_map__reuse_fd(maps[name], existing.fd))
        _checked(library.bpf_object__load(handle))
        for program, item in itertools.product(programs.values(), maps.values()):  # so that any one leads to them all
            _checked(library.bpf_prog_bind_map(library.bpf_program__fd(program), library.bpf_map__fd(item), None))
        return (
            {name: os.dup(library.bpf_program__fd(program)) for name, program in programs.items()},
            {name: Map(os.dup(library.bpf_map__fd(item))) for name, item in maps.items()},
        )
    finally:
        library.bpf_object__close(handle)
