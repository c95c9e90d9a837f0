# The tmmalloc command and integrations.
