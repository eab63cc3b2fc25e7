# From the repository's root: docker build -f deploy/docker/Dockerfile -t streamsleep .
FROM python:3.11-slim-bookworm

COPY pyproject.toml README.md LICENSE deploy/docker/install.sh /source/
COPY deploy/liblsl /source/deploy/liblsl
COPY streamsleep /source/streamsleep
COPY firmware_bridge /source/firmware_bridge
RUN sh /source/install.sh cpu /source /opt/streamsleep

# All that is written goes under /data, so the rest can be read-only.
ENV PATH=/opt/streamsleep/bin:$PATH \
    PYLSL_LIB=/opt/streamsleep/lib/liblsl.so \
    HOME=/data \
    XDG_DATA_HOME=/data \
    NUMBA_CACHE_DIR=/data/cache/numba
RUN useradd --uid 10001 --no-create-home --home-dir /data streamsleep \
    && install --directory --owner 10001 --group 10001 --mode 700 /data
USER 10001:10001
WORKDIR /data
VOLUME /data
ENTRYPOINT ["streamsleep"]
CMD ["--help"]
