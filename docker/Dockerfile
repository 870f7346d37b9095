# From the root of the checkout:  docker build -f docker/Dockerfile -t fehomog .
ARG BASE=debian:13-slim
FROM ${BASE}

# The compiler stays in the image: kernels and forms are compiled on first use.
COPY scripts/debian-packages.txt /tmp/
RUN apt-get update \
    && DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends \
        python3-venv python3-dev $(awk '!/^#/ { print $1 }' /tmp/debian-packages.txt) \
    && apt-get clean \
    && rm -rf /var/lib/apt/lists/* /tmp/debian-packages.txt

COPY pyproject.toml constraints.txt README.md LICENSE /tmp/source/
COPY fehomog /tmp/source/fehomog
RUN python3 -m venv /opt/fehomog \
    && /opt/fehomog/bin/pip install --quiet --no-cache-dir -c /tmp/source/constraints.txt '/tmp/source[binary]' \
    && rm -rf /tmp/source

COPY demos /opt/fehomog/demos
COPY meshes /opt/fehomog/meshes

RUN useradd --create-home --uid 1000 fehomog && install -d -o fehomog -g fehomog /data
ENV PATH=/opt/fehomog/bin:$PATH LANG=C.UTF-8
USER fehomog
WORKDIR /data
CMD ["fehomog", "--help"]
