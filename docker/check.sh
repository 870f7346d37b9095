#!/usr/bin/env bash
# Build the image and use it as its own user: the command line, mpirun, a plot, and every demo.
# It needs root, buildah and debootstrap, but neither a container engine nor an image registry.
set -euo pipefail
shopt -s nullglob
cd "$(dirname "$0")/.."

if [ "$(id -u)" != 0 ] || ! command -v buildah >/dev/null || ! command -v debootstrap >/dev/null; then
    echo "run this as root, after: apt install buildah debootstrap" >&2
    exit 1
fi
scratch=$(mktemp -d)
trap 'rm -rf --one-file-system "$scratch"' EXIT
chmod 755 "$scratch"
export BUILDAH_ISOLATION=chroot STORAGE_DRIVER=vfs
buildah() { command buildah --root "$scratch/storage" --runroot "$scratch/state" "$@"; }

echo "== a Debian 13 base, from this machine's mirror or DEBIAN_MIRROR"
# shellcheck disable=SC2016
mirror=${DEBIAN_MIRROR:-$(apt-get indextargets --format '$(REPO_URI)' 'Label: Debian' | sed -n 1p)}
base=$(buildah from scratch)
debootstrap --variant=minbase trixie "$(buildah mount "$base")" ${mirror:+"$mirror"} >"$scratch/log" ||
    { tail "$scratch/log" >&2; exit 1; }
buildah commit --quiet --rm "$base" base

echo "== the image, with this machine's pip index and certificates mounted for the build alone"
settings=$("$(bash scripts/find-python.sh)" -m pip config list 2>/dev/null || true)
setting() { sed -n "s/^[^.]*\.$1='\(.*\)'$/\1/p" <<<"$settings" | sed -n 1p; }
index=$(setting index-url)
certificates=$(setting cert)
printf '[global]\n%s\n%s\n' "${index:+index-url = $index}" "${certificates:+cert = /run/ca.crt}" |
    install -m 600 /dev/stdin "$scratch/pip.conf"
buildah bud --pull-never --build-arg BASE=localhost/base --file docker/Dockerfile --tag fehomog \
    --volume "$scratch/pip.conf:/etc/pip.conf:ro" ${certificates:+--volume "$certificates:/run/ca.crt:ro"} .

container=$(buildah from --pull-never localhost/fehomog)
inside() { echo "== $*"; buildah run "$container" -- timeout 900 "$@"; }
inside sh -c 'id && test "$(id -u)" != 0 && du -sh /opt/fehomog'
buildah copy --quiet "$container" scripts/smoke.sh /tmp/smoke.sh
inside bash /tmp/smoke.sh /opt/fehomog/demos
for demo in demos/*.py; do
    inside python "/opt/fehomog/$demo"
    inside mpirun -n 2 python "/opt/fehomog/$demo"
done
echo "the image works"
