"""A survey's sampling design: its strata and units, or its replicate weights."""
