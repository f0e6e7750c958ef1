#!/bin/sh
# Installs sketchtap from this source tree as a systemd service on Debian or Raspberry Pi OS, and
# starts it. Run it again to upgrade: the config, the secrets and the data are kept.
set -eu
umask 022 # the service's user must be able to read what root installs

usage() {
    cat <<'END'
usage: sudo systemd/install.sh agent [-i IFACE]... [--broker URL] [--id NAME]
       sudo systemd/install.sh collector [--broker URL]

  --config FILE  install this config file, in place of the example filled in by the flags above
  --root DIR     install below DIR and start nothing, to see what would be installed
END
}

fail() {
    echo "error: $2" >&2
    exit "$1"
}

# A flag's value goes into a TOML string through sed, so it may hold nothing special to either.
plain() {
    case $2 in
    '' | *[!][A-Za-z0-9._:/@%+-]*) fail 2 "$1 has an unusual value: write it in a file, and give --config" ;;
    esac
}

read_arguments() {
    role=${1-} interfaces='' broker='' id='' given='' root=''
    case $role in
    agent | collector) shift ;;
    -h | --help) usage && exit 0 ;;
    *) usage >&2 && exit 2 ;;
    esac
    while [ $# -gt 0 ]; do
        case $1 in
        -h | --help) usage && exit 0 ;;
        --*=*) flag=${1%%=*} value=${1#*=} && shift ;;
        *) flag=$1 value=${2-} && shift $(($# > 1 ? 2 : 1)) ;;
        esac
        case $role:$flag in
        agent:-i) plain -i "$value" && interfaces="${interfaces:+$interfaces, }\"$value\"" ;;
        agent:--id) plain --id "$value" && id=$value ;;
        *:--broker) plain --broker "$value" && broker=$value ;;
        *:--config)
            [ -f "$value" ] || fail 2 "--config: there is no file '$value'"
            given=$value
            ;;
        *:--root) root=$(realpath -mq "$value") || fail 2 "--root needs a folder" ;;
        *) fail 2 "the $role takes no $flag: see $0 --help" ;;
        esac
        [ -z "$given" ] || [ -z "$interfaces$broker$id" ] ||
            fail 2 "give either --config or the flags that fill in the example, not both"
    done
}

check_machine() {
    if [ -z "$root" ]; then
        [ "$(id -u)" = 0 ] || fail 1 "installing a service needs root: run this with sudo"
        [ -d /run/systemd/system ] ||
            fail 1 "systemd is not running here: have your init system run 'sketchtap $role'"
    fi
    if [ ! -e "$config" ]; then
        [ "$role" = collector ] || [ -n "$given" ] || [ -n "$broker" ] ||
            fail 2 "say where the agent is to deliver: add --broker mqtt://HOST"
    elif [ -n "$given$interfaces$broker$id" ]; then
        fail 2 "$config exists and is kept: edit or delete it, or run this with no settings"
    fi
}

install_debian_packages() {
    missing=
    for package in python3-venv python3-dev gcc libc6-dev; do
        dpkg-query -W -f '${Status}' "$package" 2>/dev/null | grep -q 'ok installed' ||
            missing="$missing $package"
    done
    # Capture filters need it. Newer releases provide this name from libpcap0.8t64.
    /sbin/ldconfig -p | grep -q 'libpcap\.so' || missing="$missing libpcap0.8"
    if [ -n "$missing" ]; then
        apt-get update -qq
        # shellcheck disable=SC2086 # one word per package
        apt-get install -y -qq --no-install-recommends $missing
    fi
}

install_program() {
    "$python" -c 'import sys; sys.exit(sys.version_info < (3, 11))' ||
        fail 1 "sketchtap needs Python 3.11 or later, as in Debian 12: upgrade, or set PYTHON"
    # An environment stops working when a system upgrade replaces its Python.
    "$prefix/bin/python" -m pip --version >/dev/null 2>&1 || "$python" -m venv --clear "$prefix"
    # pip builds inside the folder it is given, and would leave root's files in the user's clone.
    mkdir "$scratch/source"
    tar -C "$source" --exclude='./.*' --exclude=./build --exclude='*.egg-info' --exclude='*.so' \
        -cf - . | tar -C "$scratch/source" -xf -
    extra=
    if [ "$role" = collector ] || [ -e "$root/etc/sketchtap/collector.toml" ]; then
        extra='[postgres]'
    fi
    echo "Installing sketchtap into $prefix"
    "$prefix/bin/python" -m pip install --quiet --disable-pip-version-check --prefer-binary \
        "$scratch/source$extra"
    mkdir -p "$root/usr/local/bin"
    ln -sf /opt/sketchtap/bin/sketchtap "$root/usr/local/bin/sketchtap"
}

fill_in_example() {
    sed -e "${id:+s|^#id = .*|id = \"$id\"|}" \
        -e "${interfaces:+s|^interfaces = .*|interfaces = [$interfaces]|}" \
        -e "${broker:+s|^#\?url = .*|url = \"$broker\"|}" "$source/config/$role.toml"
}

install_config() {
    mkdir -p "$(dirname "$config")"
    install -d -m 700 "$secrets"
    if [ -n "$given" ]; then
        cat "$given" >"$config"
    elif [ ! -e "$config" ]; then
        fill_in_example >"$config"
    fi
    "$prefix/bin/sketchtap" check-config "$config" >/dev/null ||
        fail 2 "mend $config, then run: $0 $role"
}

start_service() {
    install -D -m 644 "$source/systemd/$unit" "$root/etc/systemd/system/$unit"
    if [ -n "$root" ]; then
        systemctl --quiet --root="$root" enable "$unit"
        echo "$unit is installed and enabled below $root"
        return
    fi
    systemctl daemon-reload
    systemctl --quiet enable "$unit"
    systemctl restart "$unit" || fail 1 "$unit did not start: see journalctl -u $unit"
    # Both services run from one environment, which was just replaced.
    for other in sketchtap-agent.service sketchtap-collector.service; do
        [ "$other" = "$unit" ] || systemctl try-restart "$other" 2>/dev/null || true
    done
    echo "$unit is running. Settings: $config. Secrets: $secrets/. Log: journalctl -u $unit"
}

read_arguments "$@"
source=$(dirname "$(dirname "$(realpath "$0")")")
python=${PYTHON:-/usr/bin/python3} # not root's PATH: the service cannot see into home folders
prefix=$root/opt/sketchtap
config=$root/etc/sketchtap/$role.toml
secrets=$root/etc/sketchtap/$role.secrets
unit=sketchtap-$role.service
check_machine
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
[ -n "$root" ] || install_debian_packages
install_program
install_config
start_service
