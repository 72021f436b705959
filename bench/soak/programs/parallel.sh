# GNU parallel keeps each command's output in a temporary file that it has already removed.
set -eo pipefail
mkdir parts
seq 4 | parallel --will-cite --keep-order -j2 'seq {}000 | tee parts/{} | md5sum' | md5sum
