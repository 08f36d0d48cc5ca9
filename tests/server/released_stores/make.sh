#!/usr/bin/env bash
# make.sh FOREBAY ARCHIVE: has a released binary write a small store, and kills it between the
# journal line of a tus upload and its rename. It needs curl and strace.
set -euo pipefail
forebay=$1 archive=$(realpath "$2") url=http://127.0.0.1:18431
cd "$(mktemp -d)"

"$forebay" serve --dir store --listen "${url#http://}" --workers 1 --log off --checksum sha256 \
    --resumable-expiry 36500d >/dev/null &
server=$!
ask() { curl -sS --fail --retry 5 --retry-connrefused -o /dev/null "$@"; }
tus() { ask -H 'Tus-Resumable: 1.0.0' -H 'Content-Type: application/offset+octet-stream' "$@"; }
# create NAME HEADER...: keeps the upload's path in urls/NAME.
create() {
    tus -X POST -w '%header{location}' -H "Upload-Metadata: filename $(printf %s "$1" | base64)" \
        "${@:2}" "$url/files/tus/" >"urls/$1"
}
append() { tus -X PATCH -H "Upload-Offset: $2" --data-binary "$3" "$url$(cat "urls/$1")"; }
put() { printf %s "$2" | ask -T - "$url/files/$1"; }

mkdir urls
put kept/é.txt kept
put replaced old
put deleted deleted
ask -F note=text -F 'a=first;filename=a.txt' -F 'b=second;filename=b.txt' "$url/files/form/"
create finished -H 'Upload-Length: 8' --data-binary finished
create empty -H 'Upload-Length: 5'
create half -H 'Upload-Length: 11' --data-binary 'half '
create deferred -H 'Upload-Defer-Length: 1' --data-binary 'no '
create left -H 'Upload-Concat: partial' -H 'Upload-Length: 5' --data-binary 'left '
create right -H 'Upload-Concat: partial' -H 'Upload-Length: 5' --data-binary ri
create committed -H 'Upload-Length: 9' --data-binary commit
# What follows lies beyond the checkpoint.
while [[ $(cat store/state/checkpoint) != *'"seq":6'* ]]; do sleep 0.05; done
put replaced new
ask -X DELETE "$url/files/deleted"
{ head -c 30000 /dev/zero && sleep 3; } | curl -s -T - "$url/files/unfinished" &

committer=$(grep -l forebay-commit /proc/$server/task/*/comm | cut -d/ -f5)
strace -q -o /dev/null -p "$committer" -e inject=renameat2:error=EIO:signal=KILL &
sleep 0.5
tus --retry 0 -X PATCH -H 'Upload-Offset: 6' --data-binary ted "$url$(cat urls/committed)" || true
wait
tar --create --gzip --numeric-owner --sort=name --file "$archive" store urls
