#!/bin/sh
# Start redis on the Unix socket $1, pipe standard input to it, print digests, and stop it.
set -eu
socket=$1

# Debian links redis with jemalloc, so even glibc's malloc has to be preloaded.
LD_PRELOAD=${LD_PRELOAD:-libc.so.6} redis-server --port 0 --unixsocket "$socket" --save '' \
    --dir "${socket%/*}" --enable-debug-command local >&2 &
server=$!
trap 'kill "$server"; wait "$server"' EXIT
trap 'exit 1' INT TERM HUP

unset LD_PRELOAD LD_DEBUG # the client is the same for every allocator
until [ -S "$socket" ]; do
    kill -0 "$server"
    sleep 0.005
done
redis-cli -s "$socket" --pipe
redis-cli -s "$socket" debug digest-value list:1 hash:1 rank:1
redis-cli -s "$socket" dbsize
redis-cli -s "$socket" shutdown nosave
trap - EXIT
wait "$server"
