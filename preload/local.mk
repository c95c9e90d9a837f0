# libtmmalloc: the core plus the interposer.
