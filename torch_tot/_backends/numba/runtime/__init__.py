"""Vector arithmetic, pointers, threads and the cache of compiled code. Nothing here knows about transport."""
