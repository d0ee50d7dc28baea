"""The machines and the fault table: no I/O and no clock. Internal."""
