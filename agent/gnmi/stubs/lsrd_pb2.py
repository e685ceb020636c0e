# Written by proto/generate.py; do not edit.
from agent.gnmi.stubs import define

define("lsrd.proto", globals())
