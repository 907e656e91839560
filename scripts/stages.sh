# shellcheck shell=bash
# Runs the stages of .ci/run and scripts/soak, each of which is a function.

run_stage() {
    local start=$SECONDS
    echo "== $1"
    "$1"
    printf '%-18s %4d s\n' "$1" $((SECONDS - start)) >>"$times"
}

# Runs the stages that are named, or else `everything`, and then says how long each took.
run_stages() {
    local stage
    times=$(mktemp)
    trap 'cat "$times"; rm -f "$times"' EXIT
    (($#)) || set -- everything
    for stage; do
        declare -F -- "$stage" >/dev/null || { echo "$0 has no stage $stage" >&2 && exit 2; }
    done
    for stage; do run_stage "$stage"; done
}

# Runs a command, and prints its output whole once it has ended. The last lines of one that fails are
# repeated at the very end, where a long log is read.
apart() {
    local output status=0 start=$SECONDS
    output=$("$@" 2>&1) || status=$?
    printf '== %s\n%s\n== status %d after %d s\n' "$*" "$output" $status $((SECONDS - start)) | flock "$times" cat
    ((status == 0)) || printf '== FAILED: %s\n%s\n' "$*" "$(cut -c -400 <<<"$output" | grep -v '\.\.\. ok$' | tail -n 40)" >>"$times"
    return $((status != 0))
}

# Runs the lab with each string of options.
labs_two_at_a_time() {
    export -f apart
    # shellcheck disable=SC2016 # The inner shell expands it.
    printf '%s\0' "$@" | times=$times xargs --null --max-args 1 --max-procs 2 bash -c 'apart scripts/lab $1' lab
}
