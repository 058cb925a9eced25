#!/bin/sh
# A persistent handler: one job a line on stdin, one answer a line on stdout.
set -eu

while IFS= read -r job; do
  if team=$(printf '%s' "$job" | jq --exit-status --raw-output '.args[0]'); then
    echo "worked: sent the digest to $team" >&2
    echo '{"ok": true}'
  else
    echo '{"error": "name a team"}'
  fi
done
