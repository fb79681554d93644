# What check-image and check-debian share. Source it from the top of the checkout, with "$@".
# It leaves a minimal Debian 13 in $cache/trixie, and an empty $scratch that goes with the script.

# In a mount namespace of its own, no mount outlives the script.
[[ ${1:-} == --unshared ]] || exec unshare --mount "scripts/${0##*/}" --unshared "$@"

cache=$(realpath -m "${CACHE:-/var/tmp/dualsparse-image}")
mkdir -p "$cache"
scratch=$(mktemp -d "$cache/run.XXXXXX")
trap 'rm -rf --one-file-system "$scratch"' EXIT

step() { printf '\n== %s\n' "$*"; }

# Usage: download_wheels LAYER...   Fills $cache/wheels for Debian's Python.
download_wheels() {
    local layer locks=()
    for layer; do locks+=(--requirement "requirements/$layer.txt"); done
    python -m pip download --quiet --dest "$cache/wheels" --python-version 3.13 \
        --only-binary=:all: --no-deps --require-hashes "${locks[@]}"
}

if [[ ! -d $cache/trixie ]]; then
    step "A minimal Debian 13"
    debootstrap --variant=minbase trixie "$scratch/trixie" >/dev/null
    rm "$scratch"/trixie/var/cache/apt/archives/*.deb
    mv "$scratch/trixie" "$cache/trixie"
fi
