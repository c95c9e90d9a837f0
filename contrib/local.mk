# The integrations.

# The pool in firmware.
EXTRA_DIST += contrib/firmware/firmware.mk contrib/firmware/memory.ld contrib/firmware/startup.S
