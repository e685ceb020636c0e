"""Label distribution: the ldp-labels process. Start at `distributor`. Step labels are those of RFC 5036 appendix A."""
