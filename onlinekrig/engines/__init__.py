"""The exact and the local engine. Each is immutable: a change returns a new one."""
