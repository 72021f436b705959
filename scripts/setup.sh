# Set-up that scripts/test and scripts/demo share. They source it at the top of the checkout.

# Other users must be able to run what is built here, and to start it from compiled bytecode.
umask 022
unset PYTHONDONTWRITEBYTECODE

as_root() {
    if [ "$(id -u)" = 0 ]; then "$@"; else sudo "$@"; fi
}

# install_packages NAME...: installs those that are missing.
install_packages() {
    if ! command -v dpkg-query > /dev/null; then
        echo "This is not Debian, so make sure that you have what it calls: $*" >&2
        return
    fi
    local missing=() package
    for package; do
        [ "$(dpkg-query -Wf '${db:Status-Status}' "$package" 2> /dev/null)" = installed ] || missing+=("$package")
    done
    [ ${#missing[@]} = 0 ] || as_root scripts/install-packages "${missing[@]}"
}

# make_venv [EXTRAS]: builds wpp into .venv, unless that has been done from the same sources.
make_venv() {
    local wanted=".${1:+[$1]}" built
    built=$({ echo "$PWD $wanted"; find pyproject.toml setup.py native -type f -exec sha256sum {} + | sort; } | sha256sum)
    if [ "$built" != "$(cat .venv/built 2> /dev/null)" ] || [ ! -x wpp_native/wpp-init ]; then
        # The system's Python, because one from a version manager often lies where other users cannot go.
        "${PYTHON:-/usr/bin/python3}" -m venv .venv
        # The compat mode is a plain path entry, where the default is an import hook that slows each start.
        .venv/bin/python -m pip install --quiet --config-settings editable_mode=compat --editable "$wanted"
        echo "$built" > .venv/built
    fi
    .venv/bin/python -m compileall -q wpp_user wpp_native fpga_backend
    PATH=$PWD/.venv/bin:$PATH
}
