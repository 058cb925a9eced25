#!/bin/sh
# One process for each job: its JSON is on stdin, and exit status 0 means done.
set -eu

address=$(jq --raw-output '.args[0]')
case $address in
  *@*) echo "worked: welcomed $address" ;;
  *) echo "$address is not an email address" >&2 && exit 1 ;;
esac
