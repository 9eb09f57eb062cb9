#!/bin/sh
# Stripes over several disks, weighted by their speed. Usage: stripes.sh [/DIR...]
. "$(dirname "$0")/scratch.sh"

# Give an absolute path on each disk. With none, two directories stand in for disks.
if [ $# -eq 0 ]; then
    mkdir disk-1 disk-2
    set -- disk-1 disk-2
fi
sortfs probe "$@" >stripes.toml
cat stripes.toml
sortfs --memory 16M --manifest stripes.toml mnt

seq -w 5000000 -1 1 >mnt/numbers
seq -w 5000000 | cmp - mnt/sorted/numbers
sortfs status mnt/numbers

# This gives the space back to the disks.
rm mnt/numbers
