# shellcheck shell=bash
# Background jobs that end when the script that has sourced this does, with all that they have started.

# Runs a command in a process group of its own. Afterwards `$!` is the job to wait for.
background() {
    set -m
    "$@" </dev/null &
    set +m
}

end_jobs() {
    local groups group deadline=$((SECONDS + 20))
    groups=$(jobs -p)
    # An interrupt lets pytest remove its containers, which are in no group of ours.
    for group in $groups; do kill -INT -- "-$group" 2>/dev/null || true; done
    for group in $groups; do
        while ((SECONDS < deadline)) && kill -0 -- "-$group" 2>/dev/null; do sleep 0.2; done
        kill -KILL -- "-$group" 2>/dev/null || true
    done
}
trap end_jobs EXIT
