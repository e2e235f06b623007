# From the repository's root: docker build -f deploy/Dockerfile -t anylag .
# For agents with subproblems, add: --build-arg EXTRAS='[cvxpy]'
FROM python:3.12-slim AS build
ARG EXTRAS=""
COPY . /source
RUN python -m venv /opt/anylag && /opt/anylag/bin/pip install --no-cache-dir "/source$EXTRAS"

FROM python:3.12-slim
COPY --from=build /opt/anylag /opt/anylag
RUN useradd --uid 1000 --create-home anylag && install -d -o anylag /var/lib/anylag
ENV PATH=/opt/anylag/bin:$PATH
USER 1000
WORKDIR /var/lib/anylag
ENTRYPOINT ["anylag"]
