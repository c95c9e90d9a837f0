# Counted objects.
