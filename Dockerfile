# torch's Linux wheels bring their own CUDA libraries: run with --gpus all to use a GPU.
FROM python:3.11-slim
ENV NVIDIA_VISIBLE_DEVICES=all NVIDIA_DRIVER_CAPABILITIES=compute,utility

# Triton, which comes with torch, builds its launcher with a C compiler on first use.
RUN apt-get update \
    && apt-get install -y --no-install-recommends gcc libc6-dev \
    && rm -rf /var/lib/apt/lists/*

COPY pyproject.toml README.md LICENSE /src/
COPY conf /src/conf
COPY apnea_torch /src/apnea_torch
RUN pip install --no-cache-dir /src

# --user may give any uid, which then has no name and no home. The home is open to all, since
# Triton, numba and matplotlib keep their caches there, and torch asks for a name.
RUN useradd --no-create-home --home-dir /home/apnea apnea
RUN install -d -m 1777 /home/apnea /home/apnea/work
ENV HOME=/home/apnea LOGNAME=apnea
USER apnea
WORKDIR /home/apnea/work
CMD ["apnea-train"]
