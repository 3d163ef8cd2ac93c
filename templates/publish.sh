#!/usr/bin/env bash
# Builds the image with Cloud Build, and publishes the Flex Template that uses it.
set -euo pipefail

if [ $# -ne 3 ]; then
  echo "usage: $0 PROJECT IMAGE gs://BUCKET/PATH/ampfill.json" >&2
  exit 2
fi
project=$1 image=$2 template=$3
root=$(cd -P "$(dirname "$0")/.." && pwd)

# Only these files are uploaded, so that no export or key in the checkout goes with them.
context=$(mktemp -d)
trap 'rm -rf "$context"' EXIT
cp -R "$root"/{requirements.txt,setup.py,pyproject.toml,ampfill,pipeline,transforms,templates} "$context"
# The launcher gives its own image to the workers.
{ cat "$root/templates/Dockerfile"; echo "ENV AMPFILL_IMAGE=$image"; } >"$context/Dockerfile"

gcloud builds submit "$context" --project "$project" --tag "$image" --timeout 30m
gcloud dataflow flex-template build "$template" --project "$project" --image "$image" \
  --sdk-language PYTHON --metadata-file "$root/templates/metadata.json"
