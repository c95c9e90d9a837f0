# An image whose programs all run on tmmalloc. From the top of a clone:
#     docker build -f contrib/recipes/Dockerfile .
FROM debian:bookworm-slim AS tmmalloc
RUN apt-get update && \
    apt-get install -y --no-install-recommends gcc libc6-dev make autoconf automake libtool
WORKDIR /src
COPY . .
RUN autoreconf -i && ./configure && make -j"$(nproc)" && make install-strip DESTDIR="$PWD/staged"

# Your image here. It needs the same libc as the stage above, or a later one.
FROM debian:bookworm-slim
COPY --from=tmmalloc /src/staged/usr/local/lib/libtmmalloc.so.0 /usr/local/lib/libtmmalloc.so.0
ENV LD_PRELOAD=/usr/local/lib/libtmmalloc.so.0
