# Part of `peers`: starting, awaiting and stopping processes. A pid file holds the pid and the
# process's start time, so a stale file never leads to signalling an unrelated process.

birth() {
    local stat
    stat=$(cat "/proc/$1/stat" 2>/dev/null) || return 1
    set -- ${stat##*) }
    [ "$1" != Z ] && echo "${20}"
}

pid_of() {
    local pid born
    [ -f "$STATE/run/$1.pid" ] && read -r pid born <"$STATE/run/$1.pid" || return 1
    [ -n "$born" ] && [ "$(birth "$pid")" = "$born" ] && echo "$pid"
}

running() { pid_of "$1" >/dev/null; }

spawn() {
    local name=$1
    shift
    (cd "$STATE" && exec setsid "$@") >>"$STATE/log/$name.log" 2>&1 </dev/null 9>&- &
    echo "$! $(birth $!)" >"$STATE/run/$name.pid"
}

spawn_in_root() { spawn "$1" chroot "$ROOT" env -i PATH=/usr/sbin:/usr/bin LC_ALL=C.UTF-8 "${@:2}"; }

halt() {
    local pid i
    if pid=$(pid_of "$1"); then
        kill "$pid" 2>/dev/null || true
        for ((i = 0; i < 200; i++)); do running "$1" || break; sleep 0.1; done
        if running "$1"; then kill -KILL "$pid"; sleep 0.5; fi
        say "$1 stopped"
    fi
    rm -f "$STATE/run/$1.pid"
}

need_ports() { $PY "$HERE/wire.py" free "$@" || die "choose another PEERS_PORT_BASE"; }

# Asks the kernel, so that no peer sees a stray connection.
listening() {
    local port
    for port; do
        grep -qE "^ *[0-9]+: [0-9A-F]+:$(printf %04X "$port") [0-9A-F:]+ 0A " /proc/net/tcp || return 1
    done
}

# await NAME COMMAND...: repeat COMMAND until it passes, NAME dies or time is up.
await() {
    local name=$1 deadline=$((SECONDS + ${PEERS_TIMEOUT:-120}))
    shift
    until "$@" >"$STATE/log/$name.probe" 2>&1 </dev/null 9>&-; do
        if ! running "$name" || [ $SECONDS -ge $deadline ]; then
            tail -n 20 "$STATE/log/$name.log" "$STATE/log/$name.probe" >&2
            die "$name did not come up"
        fi
        sleep 0.3
    done
}
