# Sourced by scripts/mwcr and scripts/test.

root=$(cd "$(dirname "$(realpath "${BASH_SOURCE[0]}")")/.." && pwd)

find_python() {
    local name
    for name in "${PYTHON:-}" python3 python3.13 python3.12 python3.11 python; do
        if [[ -n $name ]] && "$name" -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null; then
            echo "$name"
            return
        fi
    done
    echo "mwcr_dask needs Python 3.11 or later. Install it, or name it in PYTHON." >&2
    return 1
}

install_pinned() {
    local folder=$1 pins=$2 python
    python=$(find_python)
    echo "Setting up $folder. This happens once."
    "$python" -m venv --clear "$folder"
    local pip=("$folder/bin/python" -m pip install --quiet --disable-pip-version-check)
    # uv takes seconds where pip takes minutes, but only pip reads a site's mirror settings.
    { "${pip[@]}" uv && "$folder/bin/uv" pip install --quiet --compile-bytecode \
        --python "$folder/bin/python" --requirement "$pins"; } 2>/dev/null ||
        "${pip[@]}" --requirement "$pins"
    "${pip[@]}" --no-deps --editable "$root"
    { echo "$root"; cat "$pins"; } >"$folder/installed"
}

# Make sure that FOLDER holds exactly the versions in PINS, and this checkout.
ensure_environment() {
    local folder=$1 pins=$2
    is_current() { [[ -f $folder/installed && $(<"$folder/installed") == "$root"$'\n'"$(<"$pins")" ]]; }
    is_current && return
    (
        if command -v flock >/dev/null; then flock 9; fi
        is_current || install_pinned "$folder" "$pins"
    ) 9<"$pins" >&2
}
