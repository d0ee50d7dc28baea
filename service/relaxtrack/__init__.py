"""Per-cell battery SOC and SOH, with error bars, from a short pause in the charge."""
