"""What really happens: devices, units, power flows, meters and violations."""
