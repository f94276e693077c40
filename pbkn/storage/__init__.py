"""The saved filter: one safetensors file with versioned JSON metadata. Loading runs no code."""
