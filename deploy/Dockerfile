# The image of a node. It has no base image, and so needs no registry: deploy/image puts the binary
# and its libraries in the folder `root`, and then builds this file.
FROM scratch
COPY root /
COPY --chown=65532:65532 data /data
USER 65532:65532
VOLUME /data
ENV TALLY_DATA_DIR=/data TALLY_LISTEN=0.0.0.0:7420 TALLY_HTTP_LISTEN=0.0.0.0:7620
# These are the ports for gRPC, peers, HTTP and NATS.
EXPOSE 7420 7521 7620 4222
HEALTHCHECK --interval=5s --timeout=4s --start-period=60s \
  CMD ["/usr/bin/tally", "ping", "--timeout", "3s"]
ENTRYPOINT ["/usr/bin/tally"]
CMD ["serve"]
