FROM python:3.11-slim

ENV PYTHONUNBUFFERED=1 OPENBLAS_NUM_THREADS=1

COPY . /source
RUN pip install --no-cache-dir --constraint /source/constraints.txt /source \
    && install /source/deploy/launch.py /usr/local/bin/launch \
    && rm -r /source \
    && useradd --uid 1000 --create-home codedcache \
    && install -d -m 1777 /library /state /operator /join /caches /node-caches /decoded

USER 1000
WORKDIR /home/codedcache
EXPOSE 8000
ENTRYPOINT ["codedcache"]
