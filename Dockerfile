# One image for the worker, the issuer and the dashboard. docs/production.md shows how to add
# your own jobs to it.
FROM python:3.11-slim AS build
COPY . /src
RUN python -m venv /opt/walkaway \
    && /opt/walkaway/bin/pip install --no-cache-dir "/src[dashboard,issuer,metrics]"

FROM python:3.11-slim
COPY --from=build /opt/walkaway /opt/walkaway
COPY deploy /opt/deploy
# A new volume takes the owner and mode of the folder that it is mounted on.
RUN useradd --uid 10001 --user-group --no-create-home walkaway \
    && install -d -o walkaway -g walkaway -m 700 \
        /data/dashboard /data/exports /data/issuer /data/vault /data/worker
ENV PATH=/opt/walkaway/bin:$PATH PYTHONUNBUFFERED=1
USER 10001:10001
WORKDIR /app
CMD ["walkaway", "--help"]
