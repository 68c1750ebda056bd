# Functions that all scripts share. Source it from bash.

ROOT=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)

die() {
    echo "error: $*" >&2
    exit 1
}

# Install those of the named Debian packages that are missing.
need_packages() {
    local package missing=() as_root=()
    if ! command -v apt-get >/dev/null; then
        echo "note: without apt-get, make sure that you have: $*" >&2
        return
    fi
    for package; do
        [[ $(dpkg-query -W -f '${db:Status-Status}' "$package" 2>/dev/null) == installed ]] ||
            missing+=("$package")
    done
    ((${#missing[@]})) || return 0
    ((EUID == 0)) || as_root=(sudo)
    echo "Installing Debian packages: ${missing[*]}" >&2
    "${as_root[@]}" apt-get update -qq >&2
    "${as_root[@]}" env DEBIAN_FRONTEND=noninteractive \
        apt-get install -qq --no-install-recommends "${missing[@]}" >/dev/null
}

# Print a working Python of this version, if there is one. A pyenv shim may exist and not work.
find_python() {
    local python
    for python in $(type -ap "python$1") "${PYENV_ROOT:-$HOME/.pyenv}/versions/$1".*/bin/python; do
        if "$python" -c 'import ensurepip, sqlite3, tkinter' 2>/dev/null; then
            echo "$python"
            return
        fi
    done
    return 1
}

# Print one version of Python that Scipion supports, installing Debian's if none works.
any_version() {
    local version attempt
    for attempt in first second; do
        for version in 3.11 3.8 3.12 3.10 3.9; do
            find_python $version >/dev/null && echo $version && return
        done
        [[ $attempt == second ]] || need_packages python3 python3-venv python3-tk
    done
    die "Scipion needs Python 3.8 to 3.12 with tkinter; install one, for example with pyenv"
}

# Make .venv-VERSION, with this checkout in editable mode: make_venv VERSION PIP_ARGUMENTS...
make_venv() {
    local version=$1 venv=$ROOT/.venv-$1
    shift
    echo "Setting up $venv" >&2
    "$venv/bin/python" -m pip --version >/dev/null 2>&1 ||
        "$(find_python "$version")" -m venv --clear "$venv"
    # The pip that comes with Python 3.8 can backtrack for many minutes over the test packages.
    "$venv/bin/python" -m pip install --quiet --disable-pip-version-check 'pip>=24'
    # An editable install draws a warning about namespace packages, of which we have none.
    (cd "$ROOT" && PYTHONWARNINGS="ignore:Editable installation" \
        "$venv/bin/python" -m pip install --quiet --disable-pip-version-check "$@")
}
