#!/bin/sh
# Two orders of one CSV file: by city with the largest sale first, and the top two of all.
. "$(dirname "$0")/scratch.sh"
sortfs mnt

cat >mnt/sales.csv <<'END'
city,amount,item
Oslo,9.50,tea
Lima,120,"desk, oak"
Oslo,1200,piano
Lima,,sample
Lima,35.25,lamp
END

# The header stays on top, and an empty amount goes last.
echo 'keys = ["city", "amount:number:desc"]' >mnt/sales.csv.sortfs.toml
cat mnt/sorted/sales.csv

cat >mnt/top.csv.sortfs.toml <<'END'
inputs = ["sales.csv"]
keys = ["amount:number:desc"]
limit = 2
END
cat mnt/sorted/top.csv
