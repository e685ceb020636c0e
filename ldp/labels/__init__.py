"""Label distribution: the ldp-labels process. `speaker` is the way in; step labels are those of RFC 5036 appendix A."""
