#!/bin/sh
# The logs of two servers as one view in time order, and their clients counted.
. "$(dirname "$0")/scratch.sh"
sortfs mnt

# A view of every file that matches. A log that comes later joins it, and only that one is sorted.
cat >mnt/all.log.sortfs.toml <<'END'
inputs = ["web-*.log"]
keys = ["1:date"]
END
cat >mnt/web-1.log <<'END'
2025-03-01T09:00:07Z 10.0.0.9 GET /cart
2025-03-01T09:00:02Z 10.0.0.10 GET /
2025-03-01T09:00:11Z 10.0.0.9 POST /pay
END
cat >mnt/web-2.log <<'END'
2025-03-01T10:00:05+01:00 10.0.0.9 GET /
2025-03-01T10:00:09+01:00 10.0.0.2 GET /help
END
cat mnt/sorted/all.log

# A pipeline can read one view and write the input of another.
echo 'keys = ["1:ip"]' >mnt/clients.sortfs.toml
awk '{ print $2 }' mnt/sorted/all.log >mnt/clients
uniq -c mnt/sorted/clients
