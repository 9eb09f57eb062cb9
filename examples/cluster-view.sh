#!/bin/sh
# Sorts on three MPI ranks, and reads their parts as one seekable view. Needs sortfs-cluster.
. "$(dirname "$0")/scratch.sh"

for rank in 0 1 2; do
    seq 1200000 -1 1 | awk -v rank=$rank '
        BEGIN { print "id,rank" }
        $1 % 3 == rank { print $1 "," rank }' >"input-$rank.csv"
done
echo 'keys = ["id:number"]' >order.toml

# Each input of a view is a file of its own, so each part needs the header.
mpirun --bind-to none --oversubscribe -n 3 sortfs-cluster --manifest order.toml \
    --input 'input-{rank}.csv' --output 'part-{rank}.csv' --repeat-header

# A linked file that is in order is only indexed, and the view reads it where it lies.
sortfs --memory 16M mnt
ln -s "$PWD"/part-*.csv mnt/
{ cat order.toml && echo 'inputs = ["part-*.csv"]'; } >mnt/all.csv.sortfs.toml

head -n 3 mnt/sorted/all.csv
tail -n 1 mnt/sorted/all.csv
grep -o '"bytes_written": *[0-9]*' mnt/status/all.csv |
    awk -F: '{ sum += $2 } END { print "bytes copied to the stripes:", sum }'
