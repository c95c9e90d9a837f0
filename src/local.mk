# The layers up to the process heap.

core_sources += src/os/text.c src/options/options.c src/options/parse.c
unit_tests += tests/unit/test_text tests/unit/test_options
