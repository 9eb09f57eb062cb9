# shellcheck shell=bash
# The words that the tests of the mount are written in. They run beside the mountpoint ./mnt.
set -eEu
trap 'echo "failed in line $LINENO: $BASH_COMMAND" >&2' ERR
export LC_ALL=C XDG_STATE_HOME=$PWD/state
umask 022
ulimit -n 1024

# Fails the test from anywhere, even inside $(...), where an exit status would be lost.
abort() {
    echo "$*" >&2
    kill -TERM $$
    exit 1
}

# Mounts with these options, and notes them and the daemon. The budget may be as small as 1M.
up() {
    echo "$*" >options
    SORTFS_TEST_SMALL_BUDGETS=1 sortfs --store "$PWD/store" "$@" "$PWD/mnt"
    field .mount pid >./pid
}

down() { sortfs unmount mnt; }

# Mounts with the options of last time.
again() {
    local words
    read -ra words <options
    up "${words[@]}"
}

remount() { down && again; }

# Whether the daemon has exited. It may be left as a zombie.
ended() {
    [ -s pid ] || abort 'no daemon was noted in ./pid'
    ! grep -qsE '^State:\s*[^ZX[:space:]]' /proc/"$(cat pid)"/task/*/status
}

crash() { kill -KILL "$(cat pid)" && eventually ended; }

# Repeats a command until it succeeds.
eventually() {
    for _ in $(seq 1500); do
        if "$@"; then return; fi
        sleep 0.02
    done
    echo "never: $*" >&2
    return 1
}

# fails TEXT COMMAND...: the command must fail, and say TEXT.
fails() {
    local said
    if said=$("${@:2}" 2>&1 >/dev/null); then abort "succeeded: ${*:2}"; fi
    holds "$1" <<<"$said"
}

# silent COMMAND...: the command must succeed, and print nothing.
silent() {
    local said
    said=$("$@") || abort "failed: $*"
    [ -z "$said" ] || abort "$* printed: $said"
}

# holds TEXT...: standard input must hold each TEXT.
holds() {
    local text part
    text=$(cat)
    for part; do
        [ -n "$part" ] || abort 'any text holds the empty text'
        [[ $text == *"$part"* ]] || { echo "no '$part' in: $text" >&2 && return 1; }
    done
}

# is EXPECTED WORD...: the words must be as expected.
is() { [ "$1" = "${*:2}" ] || { echo "'${*:2}' in place of '$1'" >&2 && return 1; }; }

# shows VIEW LINES: the view must hold these lines, which are given with spaces between them.
shows() { is "$2" "$(paste -sd ' ' "mnt/sorted/$1" || echo unreadable)"; }

# sorts FILE [OPTION...]: the mount must hold FILE, and its view be what GNU sort makes of it.
sorts() { sort "${@:2}" "$1" | cmp - "mnt/sorted/$1" && cmp "$1" "mnt/$1"; }

# refuses VIEW ERRNO TEXT...: the view must fail with that errno's text, and its status say why.
refuses() {
    fails "$2" cat "mnt/sorted/$1" && is failed "$(field "$1" state)" &&
        field "$1" error | holds "${@:3}"
}

# field NAME FIELD: the values of a field of a status file, at any depth.
field() {
    sed -nE "/^ *\"$2\": / { s///; s/,$//; s/^\"(.*)\"$/\1/; p }" "mnt/status/$1" ||
        abort "cannot read the status of $1"
}

# spilled VIEW: some of the view's runs must have been read from the stripes.
spilled() { [ "$(field "$1" passes | head -1)" -ge 2 ] || abort "$1 was sorted in memory"; }

# manifest NAME SETTING...: writes the manifest of a view.
manifest() { printf '%s\n' "${@:2}" | dd status=none "of=mnt/$1.sortfs.toml"; }

# The MiB that these paths take on their disks.
space() {
    local path
    for path; do [ -e "$path" ] || abort "cannot measure $path, which does not exist"; done
    du -smc "$@" | tail -1 | cut -f1
}

space_below() { [ "$(space "${@:2}")" -lt "$1" ]; }

# The bytes that the daemon has written to all stripes.
written() {
    local count sum=0 counts
    counts=$(field .mount bytes_written)
    [ -n "$counts" ] || abort 'the status has no bytes_written'
    for count in $counts; do sum=$((sum + count)); done
    echo "$sum"
}

# The daemon's resident memory must never have passed a budget of so many MiB, plus 32.
within_budget() {
    local peak
    peak=$(awk '/^VmHWM/ { print $2 }' "/proc/$(cat pid)/status")
    [ "$peak" -le $((($1 + 32) * 1024)) ] || { echo "the peak was $peak KiB" >&2 && return 1; }
}

# Waits for the jobs in the background, which must all succeed.
all_succeed() {
    local job
    [ ${#started[@]} -gt 0 ] || abort 'no job was started'
    for job in "${started[@]}"; do wait "$job"; done
    started=()
}

# Starts such a job.
started=()
meanwhile() {
    "$@" &
    started+=("$!")
}

# disk DIRECTORY SIZE: makes a small disk.
disk() { mkdir -p "$1" && mount -t tmpfs -o "size=$2" tmpfs "$1"; }

# Succeeds if every cache has reached the stripes and the catalog.
caches_are_written() { grep -q '"pending_caches": 0' mnt/status/.mount; }
