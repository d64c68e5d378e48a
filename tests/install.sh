#!/bin/bash
# Installs warplab from a git URL and from its packages, and runs each outside
# the checkout. Only committed files take part.
set -euo pipefail

checkout=$(git -C "$(dirname "$0")" rev-parse --show-toplevel)
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT

# The dependencies are already built for the tests. warplab's own crates need only to run.
export CARGO_TARGET_DIR=${CARGO_TARGET_DIR:-$checkout/target}
flags=(--quiet --debug --locked)
for crate in $(cd "$checkout" && cargo tree --prefix none --edges normal | grep -o '^warplab[a-z-]*' | sort -u); do
    flags+=(--config "profile.dev.package.$crate.opt-level=0" --config "profile.dev.package.$crate.debug=false")
done

try() {
    mkdir "$work/$1/empty"
    (cd "$work/$1/empty" && ../bin/warplab campaign --device sim --runs 200 | grep 'tests ran')
    test -s "$work/$1/empty/warplab-out/report.html"
    echo "ok: installed from $1"
}

# A repository of one commit, because cargo cannot fetch from a shallow clone.
git init --quiet "$work/clone"
git -C "$checkout" archive HEAD | tar --extract --touch --directory "$work/clone"
git -C "$work/clone" add --all --force
git -C "$work/clone" -c user.name=test -c user.email=test@example.org commit --quiet --message test

cargo install "${flags[@]}" --root "$work/git" --git "file://$work/clone" warplab
try git

(cd "$work/clone" && cargo package --quiet --workspace --no-verify --target-dir "$work/packaged")
mkdir "$work/crates"
patches=()
for package in "$work"/packaged/package/*.crate; do
    tar --extract --gzip --file "$package" --directory "$work/crates"
    folder=$(basename "$package" .crate)
    case $folder in
        warplab-[0-9]*) root=$work/crates/$folder ;;
        warplab-stand-in-*) ;;
        *) patches+=(--config "patch.crates-io.${folder%-*}.path='$work/crates/$folder'") ;;
    esac
done
# The patches stand for a registry that holds the other packages, and change the lock file.
(cd "$root" && cargo metadata --quiet --format-version 1 "${patches[@]}" >/dev/null)
cargo install "${flags[@]}" "${patches[@]}" --root "$work/packages" --path "$root"
try packages
