# shellcheck shell=bash
# Sourced by the scripts beside it: installs what they need, and only what is missing.

root=$(cd "$(dirname "$(readlink -f "${BASH_SOURCE[0]}")")/.." && pwd)
venv=$root/.venv
PATH=$PATH:/usr/sbin:/sbin
# The system's Python where it will do: the packages run on it, so it is the one to test and measure.
python=/usr/bin/python3
"$python" -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null || python=python3
python=${PYTHON:-$python}

fail() {
    printf '%s\n' "$@" >&2
    exit 1
}

# need_packages PACKAGE...: Debian packages, and a Python that can make a virtual environment.
need_packages() {
    local package missing=() as_root=()
    if ! command -v dpkg-query >/dev/null; then
        echo "Not a Debian system: assuming that it has the equivalents of $*." >&2
        return
    fi
    "$python" -c 'import ensurepip' 2>/dev/null || missing+=(python3-venv)
    for package; do
        [[ $(dpkg-query -W -f '${db:Status-Status}' "$package" 2>/dev/null) == installed* ]] ||
            missing+=("$package")
    done
    ((${#missing[@]})) || return 0
    if ((EUID)); then
        sudo -n true 2>/dev/null ||
            fail "Some system packages are missing. Install them, then run this again:" "" \
                "    sudo sh -c 'apt-get update && apt-get install -y --no-install-recommends ${missing[*]}'"
        as_root=(sudo -n)
    fi
    echo "Installing ${missing[*]}" >&2
    # One broken source fails the update, though the others may hold all that we need.
    "${as_root[@]}" apt-get update -qq >&2 || true
    "${as_root[@]}" env DEBIAN_FRONTEND=noninteractive apt-get install -qq -y -o Dpkg::Use-Pty=0 \
        -o DPkg::Lock::Timeout=300 --no-install-recommends "${missing[@]}" >&2 </dev/null
}

# need_python [EXTRA]: this checkout, editable, in .venv, with one of pyproject.toml's extras.
need_python() {
    local stamp=$venv/installed-${1:-base} wanted
    wanted="$root $(cksum <"$root/pyproject.toml")"
    if ! "$venv/bin/python" -c 'import pip' 2>/dev/null; then
        "$python" -c 'import sys; sys.exit(sys.version_info < (3, 11))' ||
            fail "flowroute needs Python 3.11 or later as python3 (Debian 12 has it)."
        [[ -w $root ]] || fail "Cannot make $venv. Copy the checkout to a folder of your own."
        "$python" -m venv --clear "$venv"
    fi
    if [[ $(cat "$stamp" 2>/dev/null) != "$wanted" ]]; then
        echo "Installing flowroute and its libraries in $venv" >&2
        pip_install --editable "$root${1:+[$1]}"
        echo "$wanted" >"$stamp"
    fi
}

pip_install() {
    "$venv/bin/python" -m pip install --quiet --disable-pip-version-check "$@" >&2
}
