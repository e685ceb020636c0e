"""Regenerate agent/gnmi/stubs/ from the .proto files beside this script.

protoc's own Python output registers messages in protobuf's default pool, where they clash with any other copy of gNMI
(pygnmi's), and pins the protobuf version. So only its descriptors and its type stubs are kept.
"""

import re
import sys
from importlib.resources import files
from pathlib import Path

from grpc_tools import protoc  # type: ignore[import-untyped]

SOURCES = Path(__file__).parent
STUBS = SOURCES.parent / "agent" / "gnmi" / "stubs"
NAMES = ("gnmi_ext", "gnmi", "lsrd")
HEADER = "# Written by proto/generate.py; do not edit.\n"
MODULE = 'from agent.gnmi.stubs import define\n\ndefine("{name}.proto", globals())\n'


def main() -> int:
    status: int = protoc.main(
        [
            "protoc",
            f"--proto_path={SOURCES}",
            f"--proto_path={files('grpc_tools') / '_proto'}",
            f"--descriptor_set_out={STUBS / 'descriptors.binpb'}",
            "--include_imports",
            f"--pyi_out={STUBS}",
            *(f"{name}.proto" for name in NAMES),
        ]
    )
    if status:
        return status
    for name in NAMES:
        (STUBS / f"{name}_pb2.py").write_text(HEADER + MODULE.format(name=name))
        types = STUBS / f"{name}_pb2.pyi"
        text = re.sub(r"^import (\w+_pb2) as", r"from agent.gnmi.stubs import \1 as", types.read_text(), flags=re.M)
        types.write_text(HEADER + "# mypy: ignore-errors\n" + text)
    return 0


if __name__ == "__main__":
    sys.exit(main())
