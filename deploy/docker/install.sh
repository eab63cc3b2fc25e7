#!/bin/sh
# Installs streamsleep for the images: install.sh cpu|cuda SOURCE_FOLDER NEW_VENV
set -eu
accelerator=$1 source=$2 venv=$3

python3 -m venv "$venv"
if [ "$accelerator" = cuda ]; then
    # This release is built for the base image's CUDA 13.
    "$venv/bin/pip" install --no-cache-dir "${source}[fleet]" "$source/deploy/gpu" "onnxruntime-gpu==1.32.*"
else
    "$venv/bin/pip" install --no-cache-dir "${source}[fleet]"
fi

# pylsl brings no liblsl for ARM.
if ! "$venv/bin/python" -c "import pylsl" 2>/dev/null; then
    apt-get update
    apt-get install --yes --no-install-recommends ca-certificates
    apt-get install --yes --no-install-recommends cmake g++ git make
    sh "$source/deploy/liblsl/build.sh" "$venv/lib"
    apt-get purge --yes --auto-remove cmake g++ git make
    rm -rf /var/lib/apt/lists/*
    PYLSL_LIB="$venv/lib/liblsl.so" "$venv/bin/python" -c "import pylsl"
fi
