"""The client of FRR's zebra. Only service.py is imported while none is configured."""
