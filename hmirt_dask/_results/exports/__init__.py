"""Every subject's scores as a table: their scales, percentiles and plausible values."""
