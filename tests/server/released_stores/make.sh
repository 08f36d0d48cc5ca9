#!/usr/bin/env bash
# make.sh FOREBAY ARCHIVE: has a released binary write a small store, and kills it between the
# journal line of a tus upload and its rename, with uploads of both protocols under way.
# It needs curl, openssl and strace.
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
# draft NAME COMPLETE ARGUMENT...: begins an upload in the IETF's protocol, and keeps its path likewise.
draft() {
    ask -D - -X PUT -H 'Upload-Draft-Interop-Version: 6' -H "Upload-Complete: ?$2" "${@:3}" \
        "$url/files/drafts/$1" | sed -un 's|^[Ll]ocation: \(/resumable/[^\r]*\).*|\1|p' >"urls/$1"
}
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
draft parted 0 -H "Repr-Digest: sha-256=:$(printf 'in parts' | openssl sha256 -binary | base64):" --data-binary 'in '
draft broken 1 -H 'Content-Length: 10' --data-binary 'broken' --retry 0 --max-time 1 || true
{ printf unsaved && sleep 8; } | draft unsaved 1 -T - --retry 0 &
while [[ ! -s urls/unsaved ]]; do sleep 0.05; done
# Only the journal knows that this one is stored, in a line before the checkpoint.
draft unrecorded 1 --data-binary unrecorded
# What follows lies beyond the checkpoint.
while [[ $(cat store/state/checkpoint) != *'"seq":7'* ]]; do sleep 0.05; done
put replaced new
ask -X DELETE "$url/files/deleted"
{ head -c 30000 /dev/zero && sleep 3; } | curl -s -T - "$url/files/unfinished" &

committer=$(grep -l forebay-commit /proc/$server/task/*/comm | cut -d/ -f5)
strace -q -o /dev/null -p "$committer" -e inject=renameat2:error=EIO:signal=KILL &
sleep 0.5
tus --retry 0 -X PATCH -H 'Upload-Offset: 6' --data-binary ted "$url$(cat urls/committed)" || true
wait
sed -i 2,\$d urls/*
tar --create --gzip --numeric-owner --sort=name --file "$archive" store urls
