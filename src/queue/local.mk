# Deferred-free queues.
