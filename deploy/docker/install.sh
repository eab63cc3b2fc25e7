#!/bin/sh
# Installs streamsleep for the images: install.sh cpu|cuda SOURCE_FOLDER NEW_VENV
set -eu
accelerator=$1 source=$2 venv=$3

python3 -m venv "$venv"
"$venv/bin/pip" install --no-cache-dir "${source}[fleet]"
if [ "$accelerator" = cuda ]; then
    # Both packages own the same import, so the first must go. This release is built for the base image's CUDA 13.
    "$venv/bin/pip" uninstall --yes onnxruntime
    "$venv/bin/pip" install --no-cache-dir "onnxruntime-gpu==1.32.*"
fi
