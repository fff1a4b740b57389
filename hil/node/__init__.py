"""One end's devices at another host: `hil node` serves them, and the controller drives proxies."""
