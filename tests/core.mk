# The tests of the pool and the heap.

unit_tests += tests/unit/test_pool tests/unit/test_parts
