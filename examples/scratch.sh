# shellcheck shell=sh
# Read by every example: moves to an empty directory, and cleans it up at the end.
# The example then mounts sortfs on ./mnt, and the store goes in the same directory.
set -eu
export LC_ALL=C

scratch=$(mktemp -d)
trap 'sortfs unmount "$scratch/mnt" 2>/dev/null || true; rm -rf --one-file-system "$scratch"' EXIT
trap 'exit 1' HUP INT TERM
cd "$scratch"
mkdir mnt
export XDG_STATE_HOME="$scratch/state"
