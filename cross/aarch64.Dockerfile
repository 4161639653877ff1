# The image that `cross` builds in; it mounts the Rust toolchain itself.
# Debian 12 has the C library of Raspberry Pi OS 12, so the agent runs on that and on later ones.
FROM debian:bookworm-slim

# gcc is for build scripts, the cross compiler for the C in ring and zstd, qemu for `cross run`.
RUN apt-get update \
    && apt-get install --yes --no-install-recommends \
        gcc libc6-dev gcc-aarch64-linux-gnu libc6-dev-arm64-cross qemu-user \
    && rm -rf /var/lib/apt/lists/*

ENV CARGO_TARGET_AARCH64_UNKNOWN_LINUX_GNU_LINKER=aarch64-linux-gnu-gcc \
    CARGO_TARGET_AARCH64_UNKNOWN_LINUX_GNU_RUNNER="qemu-aarch64 -L /usr/aarch64-linux-gnu" \
    CC_aarch64_unknown_linux_gnu=aarch64-linux-gnu-gcc
