"""The data plane that switches labels in BPF programs, on any recent kernel."""
