# Functions that scripts/test and .ci/run share. Source it from bash.

source "$(dirname "${BASH_SOURCE[0]}")/common.sh"

# The tests start hundreds of processes. Python compiles the modules that they import once, and pip
# compiles none of the many that they do not.
unset PYTHONDONTWRITEBYTECODE

# Install the Debian packages and make .venv-VERSION, at the same time: set_up VERSION EXTRAS
set_up() {
    find_python "$1" >/dev/null ||
        die "there is no working Python $1 with tkinter; install it or change PYTHONS"
    need_packages git relion relion-gui openmpi-bin procps xvfb xdotool chromium chromium-driver \
        firefox-esr slurmd slurmctld slurm-client munge iproute2 libpmix-dev &
    make_venv "$1" --no-compile --editable ".[$2]"
    ".venv-$1/bin/polargmm" compile # once, and not in each process of the tests
    wait $!
}

# run_tests VERSION PYTEST_ARGUMENTS...
run_tests() {
    PATH=$ROOT/.venv-$1/bin:$PATH OMP_NUM_THREADS=1 python -m pytest -p no:cacheprovider "${@:2}"
}

# Run pytest twice at the same time: run_halves VERSION "ARGUMENTS" "OTHER_ARGUMENTS"
run_halves() {
    local log=.venv-$1/tests.log status=0
    run_tests "$1" $2 >"$log" 2>&1 &
    run_tests "$1" $3 || status=1
    wait $! || status=1
    cat "$log"
    return $status
}
