"""The differential test: turning LDP on must not change what plain IP did.

A scenario puts links (links.py) and host set-ups (setups.py) on a row of running routers (network.py). Its flows are
probed (probes.py) with LDP off and then on, and the two records must agree (compare.py).
"""
