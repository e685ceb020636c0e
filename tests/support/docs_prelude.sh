# Sourced before a page's commands by tests/test_docs.py. It stands in for the reader's other terminals: a command that
# runs until Ctrl-C goes to the background, must show that it works, and is ended with the page.
set -eo pipefail
shopt -s inherit_errexit
_work=$(mktemp -d "$PWD/.work.XXXX")
touch "$_work/pids"
trap '_status=$? _failed=$BASH_COMMAND; kill $(cat "$_work/pids") 2>/dev/null || true
      [ $_status = 0 ] || echo "failed: $_failed"; exit $_status' EXIT

# _background SIGN COMMAND...: start the command, and wait until its output or its log matches SIGN.
_background() {
    local sign=$1
    shift
    _log=$(mktemp -p "$_work")
    GNMIC_LOG_FILE=$_log.gnmic "$@" >"$_log" 2>&1 &
    _pid=$!
    echo $_pid >>"$_work/pids"
    for _ in $(seq 600); do
        if grep -qs "$sign" "$_log" "$_log.gnmic"; then return; fi
        if ! kill -0 $_pid 2>/dev/null; then cat "$_log"; wait $_pid; return; fi
        sleep 0.1
    done
    cat "$_log"
    return 1
}

# gnmic hides a refused subscription in its log, and some of its formats print nothing for an accepted one.
_subscribe() {
    _background "sending gNMI SubscribeRequest" "$@"
    for _ in $(seq 15); do
        if [ -s "$_log" ] || grep -qs "rcv error" "$_log.gnmic"; then break; fi
        sleep 0.1
    done
    cat "$_log"
    ! grep -s "rcv error: rpc error" "$_log.gnmic"
}

_run() {
    case " $* " in
    *" --help "* | *" --mode once "* | *" --mode=once "* | *" monitor "*"--count "*) command "$@" ;;
    *"gnmic "*"subscribe "*) _subscribe env "$@" ;;
    *" lsrd monitor "*) _background "Waiting for events" env "$@" ;;
    " lsrd run "*)
        if [ -n "$_router" ]; then kill $_router; wait $_router; fi
        _background "lsrd is ready" env "$@"
        _router=$_pid
        ;;
    *) command "$@" ;;
    esac
}

gnmic() { _run gnmic "$@"; }
lsrd() { _run lsrd "$@"; }
ip() { _run ip "$@"; }
sudo() { "$@"; }
