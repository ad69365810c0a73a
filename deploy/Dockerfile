FROM python:3.11-slim AS build
ARG EXTRAS=all
COPY . /source
RUN python -m venv /opt/bodybus \
    && /opt/bodybus/bin/pip install --no-cache-dir --constraint /source/constraints.txt "/source[${EXTRAS}]"

FROM python:3.11-slim
# A new volume takes its owner from the folder that it is mounted on.
RUN apt-get update \
    && apt-get install --yes --no-install-recommends libusb-1.0-0 \
    && rm -rf /var/lib/apt/lists/* \
    && groupadd --gid 10001 bodybus \
    && useradd --uid 10001 --gid 10001 --no-create-home --home-dir /tmp bodybus \
    && install -d -o bodybus -g bodybus -m 700 /data /broker /stations /stations/emulated /stations/radios
COPY --from=build /opt/bodybus /opt/bodybus
COPY deploy/compose/healthy.py /opt/healthy.py
ENV PATH=/opt/bodybus/bin:$PATH BODYBUS_DATA_DIR=/data
USER 10001:10001
WORKDIR /data
CMD ["bodybus", "--help"]
