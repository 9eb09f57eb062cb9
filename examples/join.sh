#!/bin/sh
# join(1) needs both of its files in order. Links sort them where they lie, with no copy.
. "$(dirname "$0")/scratch.sh"
sortfs mnt

printf '%s\n' 'p3 piano' 'p1 tea' 'p2 lamp' >products
printf '%s\n' 'p2 Lima' 'p3 Oslo' 'p1 Oslo' 'p2 Kyiv' >orders

# One manifest for the directory. Records with equal keys keep their order.
echo 'keys = ["1"]' >mnt/sortfs.toml
ln -s "$PWD/products" "$PWD/orders" mnt/
join mnt/sorted/products mnt/sorted/orders
