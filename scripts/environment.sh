# Sourced by the other scripts: makes .venv if need be, installs lmiobs with the extras in $1, and activates it.
project="$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)"
python="${PYTHON:-python3}"
if [ ! -x "$project/.venv/bin/pip" ]; then
    if ! "$python" -c 'import sys; sys.exit(sys.version_info < (3, 11))'; then
        echo "lmiobs needs Python 3.11 or later; name one with PYTHON=python3.12" >&2
        exit 2
    fi
    "$python" -m venv "$project/.venv"
fi
source "$project/.venv/bin/activate"
installed="$project/.venv/installed-${1:-base}"
if ! cmp -s "$project/pyproject.toml" "$installed"; then
    echo "Installing lmiobs into .venv ..." >&2
    pip install --quiet --disable-pip-version-check --editable "$project${1:+[$1]}"
    cp "$project/pyproject.toml" "$installed"
fi
