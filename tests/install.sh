#!/usr/bin/env bash
# Installs the last commit from its package and from git, and runs the demo away from the checkout.
# As root, it runs the demo as an ordinary user too.
set -euo pipefail
checkout=$(realpath "$(dirname "$0")/..")
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
chmod 755 "$work"
# The dependencies that the tests have built serve here too.
export CARGO_TARGET_DIR=$checkout/target

git clone --quiet "$checkout" "$work/clone"
(cd "$work/clone" && cargo package --locked --no-verify --quiet)
tar -xf "$CARGO_TARGET_DIR"/package/ofprobe-*.crate -C "$work"
cargo install --locked --debug --quiet --root "$work/package" --path "$work"/ofprobe-*/
cargo install --locked --debug --quiet --root "$work/git" --git "file://$work/clone" ofprobe
rm -rf "$work/clone" "$work"/ofprobe-*/

cd "$work"
for from in package git; do
  "$from/bin/ofprobe" demo | tail -1
done
if [[ $(id -u) == 0 ]]; then
  install -d -o nobody home
  # It keeps the environment, in which pip may be told where its packages are.
  setpriv --reuid nobody --regid nogroup --clear-groups \
    env -u XDG_CACHE_HOME HOME="$work/home" PATH=/usr/bin:/bin git/bin/ofprobe demo | tail -1
fi
