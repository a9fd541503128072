"""Any policy as the backup: a state is safe when the policy's own trajectory from it is."""
