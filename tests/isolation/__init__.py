"""The isolation test: whatever happens to the routers, a customer's frames reach nobody but that customer."""
