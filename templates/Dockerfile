# One image is both the Flex Template's launcher and its workers. Build it from the project's root.
FROM apache/beam_python3.11_sdk:2.78.0 AS beam
FROM gcr.io/dataflow-templates-base/python311-template-launcher-base:20230622_RC00 AS launcher

FROM python:3.11-slim-bookworm
COPY --from=beam /opt/apache/beam /opt/apache/beam
COPY --from=launcher /opt/google/dataflow/python_template_launcher /opt/google/dataflow/python_template_launcher

WORKDIR /ampfill
COPY requirements.txt ./
RUN pip install --no-cache-dir --no-deps -r requirements.txt
COPY setup.py pyproject.toml ./
COPY ampfill ampfill
COPY pipeline pipeline
COPY transforms transforms
COPY templates/main.py templates/
RUN pip install --no-cache-dir --no-deps . && pip check

# The launcher's requirements and setup variables stay unset: they would install at every launch.
ENV FLEX_TEMPLATE_PYTHON_PY_FILE=/ampfill/templates/main.py
ENTRYPOINT ["/opt/apache/beam/boot"]
