#!/bin/sh
# Records of 8 bytes, by the signed little-endian integer in their last two.
. "$(dirname "$0")/scratch.sh"
sortfs mnt

cat >mnt/readings.bin.sortfs.toml <<'END'
format = "fixed"
record_size = 8
keys = [{ offset = 6, length = 2, type = "i16le" }]
END

# A name of six letters, and then 300, -40, 10 and 21.
printf 'boiler\054\001arctic\330\377cellar\012\000office\025\000' >mnt/readings.bin
od --address-radix=n --width=8 --format=d2z mnt/sorted/readings.bin |
    awk '{ print $4, substr($0, index($0, ">") + 1, 6) }'
