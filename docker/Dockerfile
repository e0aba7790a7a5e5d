# From the root of the checkout:  docker build -f docker/Dockerfile -t dolfinx_divfree .
# The wheel of DOLFINx is for x86-64 alone.
FROM --platform=linux/amd64 debian:trixie-slim

# DOLFINx compiles each form when it is first used.
RUN apt-get update \
    && apt-get install --yes --no-install-recommends \
        "gcc=4:14.*" "libc6-dev=2.41-*" "python3-dev=3.13.*" "python3-venv=3.13.*" \
    && rm -rf /var/lib/apt/lists/*

COPY . /opt/source
RUN python3 -m venv /opt/venv \
    && /opt/venv/bin/pip install --no-cache-dir --constraint /opt/source/constraints.txt \
        "/opt/source[wheels,demos]"

RUN useradd --create-home --uid 1000 fenics
USER 1000
WORKDIR /home/fenics
ENV PATH=/opt/venv/bin:$PATH OMP_NUM_THREADS=1

CMD ["python", "/opt/source/demos/demo_darcy.py"]
