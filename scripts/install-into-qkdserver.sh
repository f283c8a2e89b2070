#!/bin/sh
# Puts pairlock's three programs where QKDServer looks for qcrypto's, on a Python of their own.
#
#   install-into-qkdserver.sh PROGRAM_ROOT [PREFIX]
#
# PROGRAM_ROOT is the server's `program_root`. PREFIX, by default /opt/pairlock, gets the Python.
# Each program that is replaced is kept beside the new one, as NAME.original.
set -eu

if [ $# -lt 1 ] || [ ! -d "$1" ]; then
  echo "usage: $0 PROGRAM_ROOT [PREFIX], where PROGRAM_ROOT is the folder of qcrypto's costream" >&2
  exit 2
fi
checkout=$(cd "$(dirname "$0")/.." && pwd)
program_root=$1
mkdir -p "${2:-/opt/pairlock}"
prefix=$(cd "${2:-/opt/pairlock}" && pwd)
unset PYTHONPATH PYTHONHOME

# uv runs on the server's Python. It uses a newer one that is on PATH, or else downloads one into PREFIX.
python3 -m venv "$prefix/uv"
"$prefix/uv/bin/python" -m pip install --quiet uv
export UV_PYTHON_INSTALL_DIR="$prefix/python"
wanted='>=3.11'
"$prefix/uv/bin/uv" python find --no-project --system "$wanted" >/dev/null 2>&1 ||
  "$prefix/uv/bin/uv" python install --no-bin 3.12
python=$("$prefix/uv/bin/uv" python find --no-project --system "$wanted")
"$python" -m venv "$prefix/env"
"$prefix/env/bin/python" -m pip install --quiet "$checkout"

# The server's own PYTHONPATH would offer its packages to the wrong Python.
stand_in() {
  if [ -e "$2" ] && [ ! -e "$2.original" ] && ! grep -qs "pairlock-$1" "$2"; then
    mv "$2" "$2.original"
  fi
  rm -f "$2"
  quoted=$(printf %s "$prefix/env/bin/pairlock-$1" | sed "s/'/'\\\\''/g")
  printf '#!/bin/sh\nunset PYTHONPATH PYTHONHOME\nexec '"'%s'"' "$@"\n' "$quoted" >"$2"
  chmod +x "$2"
  "$2" --help >/dev/null
  echo "$2 is now pairlock-$1"
}

stand_in costream "$program_root/costream"
stand_in pfind "$program_root/pfind"
stand_in fpfind "$(command -v fpfind || echo "$(dirname "$(command -v python3)")/fpfind")"
