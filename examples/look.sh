#!/bin/sh
# Binary search with look(1) in a view larger than memory. Usage: look.sh [LINES]
. "$(dirname "$0")/scratch.sh"
sortfs --memory 16M mnt

# Numbers written backwards, which is far from sorted.
seq "${1:-5000000}" | rev >mnt/numbers

# Each of these merges only the few blocks that it reads.
look 765432 mnt/sorted/numbers
tail -n 1 mnt/sorted/numbers
