#!/bin/sh
# Builds liblsl where pylsl brings none, such as on a Raspberry Pi: build.sh FOLDER
# Needs git, g++, make and CMake 3.23 or later. Afterwards set PYLSL_LIB=FOLDER/liblsl.so.
set -eu
folder=$1
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT

git clone --depth 1 --branch v1.17.7 https://github.com/sccn/liblsl "$work"
cmake -S "$work" -B "$work/build" -DCMAKE_BUILD_TYPE=Release
# More jobs than this would exhaust the memory of a small board.
cmake --build "$work/build" --target lsl --parallel 2
install -D "$work/build/liblsl.so" "$folder/liblsl.so"
echo "Built. Set PYLSL_LIB=$(cd "$folder" && pwd)/liblsl.so"
