#!/usr/bin/env bash
# Install the system packages that the testbed needs, on Debian or Ubuntu; with --tests, also those
# that the tests need. Only missing packages are asked for, so nothing that runs is restarted.
set -euo pipefail

packages=(ethtool iproute2 mininet net-tools nftables openvswitch-switch python3-venv util-linux)
if [[ ${1:-} == --tests ]]; then
    packages+=(etcd-server fonts-liberation iputils-ping prometheus systemd tcpdump)
    # On Ubuntu, Chromium is a snap. Chrome does as well.
    command -v google-chrome >/dev/null || command -v chromium >/dev/null || packages+=(chromium)
fi

if ! command -v dpkg-query >/dev/null; then
    echo "This is not Debian or Ubuntu. Planning needs nothing more; the testbed needs:" >&2
    echo "  ${packages[*]}" >&2
    exit 0
fi

missing=()
for package in "${packages[@]}"; do
    status=$(dpkg-query --show --showformat='${db:Status-Status}' "$package" 2>/dev/null || true)
    [[ $status == installed ]] || missing+=("$package")
done
((${#missing[@]})) || exit 0

as_root=()
if ((EUID != 0)); then
    if ! command -v sudo >/dev/null; then
        echo "Run $0 as root, to install: ${missing[*]}" >&2
        exit 1
    fi
    as_root=(sudo)
fi

echo "Installing: ${missing[*]}" >&2
apt=("${as_root[@]}" env DEBIAN_FRONTEND=noninteractive apt-get --quiet -o DPkg::Lock::Timeout=120)
"${apt[@]}" update
"${apt[@]}" install --yes --no-install-recommends "${missing[@]}"
