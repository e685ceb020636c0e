# Written by proto/generate.py; do not edit.
from agent.gnmi.stubs import define

define("gnmi_ext.proto", globals())
