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
    trap 'cat "$times"; rm -f "$times" "$times".*' EXIT
    (($#)) || set -- everything
    for stage; do
        declare -F -- "$stage" >/dev/null || { echo "$0 has no stage $stage" >&2 && exit 2; }
    done
    for stage; do run_stage "$stage"; done
}

# Runs the lab with each string of options, and prints each run whole once it has ended.
labs_two_at_a_time() {
    # shellcheck disable=SC2016 # The inner shell expands them.
    printf '%s\0' "$@" | xargs --null --max-args 1 --max-procs 2 bash -c '
        output=$(scripts/lab $1 2>&1)
        status=$?
        printf "== scripts/lab %s\n%s\n== status %d after %d s\n" "$1" "$output" $status $SECONDS | flock "$0" cat
        exit $((status != 0))' scripts/lab
}
