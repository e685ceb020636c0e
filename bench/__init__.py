"""lsrd against FRR and other baselines, driven from outside. See docs/performance.md."""
