"""Runs a command under Debian's kernel, which has MPLS, in QEMU: emulated, with no network, on our files read-only.

`python -m tests.forwarding.dataplane.qemu` fetches the kernel into build/ without installing it.
With arguments, it runs them as a command in the guest.
"""

import os
import re
import shlex
import shutil
import subprocess
import sys
import tempfile
import zlib
from pathlib import Path

REPOSITORY = Path(__file__).resolve().parents[3]
NEEDS = ("qemu-system-x86_64", "busybox", "cpio", "apt-get", "dpkg-deb", "modprobe")

_TO_BOOT = ("virtio_pci", "9pnet_virtio", "9p")
_MODULES = (*_TO_BOOT, "veth", "8021q", "mpls_router", "mpls_iptunnel", "mpls_gso", "sch_ingress", "cls_bpf")
KERNEL = REPOSITORY / f"build/guest-kernel-{zlib.crc32(repr(_MODULES).encode()):08x}"

_INIT = """#!/busybox sh
for module in {modules}; do /busybox insmod /$module; done
/busybox mkdir /host
/busybox mount -t 9p -o ro,trans=virtio,version=9p2000.L,cache=loose,msize=512000 host /host
/busybox mount -t proc proc /host/proc
/busybox mount -t sysfs sysfs /host/sys
/busybox mount -t devtmpfs dev /host/dev
/busybox mount -t tmpfs run /host/run
/busybox cp /busybox /command /host/run/
exec /busybox switch_root /host /run/busybox sh /run/command
"""
_COMMAND = """
export PATH={path} HOME=/run TMPDIR=/run LANG=C.UTF-8 PYTHONDONTWRITEBYTECODE=1
cd {directory} && {command}
echo "guest status $?"
/run/busybox poweroff -f
"""


def _output(*command, **options):
    return subprocess.run(command, check=True, capture_output=True, text=True, **options).stdout


def fetch_kernel():
    """Keep only the image and the modules that we load, in the order of loading."""
    if KERNEL.exists():
        return
    KERNEL.parent.mkdir(exist_ok=True)
    package = re.search(r"Depends: (linux-image-\S+)", _output("apt-cache", "depends", "linux-image-amd64"))[1]
    with tempfile.TemporaryDirectory(dir=KERNEL.parent) as scratch:
        root, kept = Path(scratch), Path(scratch, "kept")
        _output("apt-get", "download", package, cwd=root)
        _output("dpkg-deb", "--extract", next(root.glob("*.deb")), root)
        if not (root / "lib").exists():
            (root / "lib").symlink_to("usr/lib")
        version = next((root / "lib/modules").iterdir()).name
        _output("depmod", "--basedir", root, version)
        plan = _output("modprobe", "--dirname", root, "--set-version", version, "--show-depends", "--all", *_MODULES)
        kept.mkdir()
        for number, module in enumerate(dict.fromkeys(re.findall(r"^insmod (\S+)", plan, re.MULTILINE))):
            shutil.copy(module, kept / f"{number:02}-{Path(module).name}")
        shutil.copy(root / f"boot/vmlinuz-{version}", kept / "vmlinuz")
        kept.rename(KERNEL)


def run_in_guest(command, timeout):
    """The command's exit status, or None if it did not end, and all that the guest printed."""
    with tempfile.TemporaryDirectory() as scratch:
        root = Path(scratch)
        modules = sorted(module.name for module in KERNEL.glob("*.ko*"))
        for source in (shutil.which("busybox"), *(KERNEL / module for module in modules)):
            shutil.copy(source, root)
        (root / "init").write_text(_INIT.format(modules=" ".join(modules)))
        (root / "init").chmod(0o755)
        path, directory = shlex.quote(os.environ["PATH"]), shlex.quote(str(REPOSITORY))
        (root / "command").write_text(_COMMAND.format(path=path, directory=directory, command=shlex.join(command)))
        _output("cpio", "-o", "-H", "newc", "-O", "initrd", cwd=root, input="\n".join(os.listdir(root)))
        qemu = ["qemu-system-x86_64", "-accel", "tcg", "-m", "1024", "-nodefaults", "-no-reboot", "-display", "none"]
        qemu += ["-serial", "stdio", "-kernel", KERNEL / "vmlinuz", "-initrd", root / "initrd"]
        qemu += ["-append", "console=ttyS0 quiet panic=-1 mitigations=off init_on_alloc=0 cryptomgr.notests"]
        qemu += ["-virtfs", "local,path=/,mount_tag=host,security_model=none,readonly=on,multidevs=remap"]
        try:
            ended = subprocess.run(qemu, stdin=subprocess.DEVNULL, capture_output=True, timeout=timeout)
            output = ended.stdout + ended.stderr
        except subprocess.TimeoutExpired as expired:
            output = expired.stdout or b""
    text = output.decode(errors="replace").replace("\r", "")
    status = re.search(r"guest status (\d+)", text)
    return (int(status[1]) if status else None), text


if __name__ == "__main__":
    fetch_kernel()
    if sys.argv[1:]:
        guest_status, printed = run_in_guest(sys.argv[1:], timeout=1200)
        print(printed)
        sys.exit(1 if guest_status is None else guest_status)
