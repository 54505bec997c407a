# Part of `peers`: how each peer is set up and started.

ports_of() {
    case $1 in
    kdc) echo "$PEERS_KDC_PORT" ;;
    rabbitmq) echo "$PEERS_RABBITMQ_PORT $PEERS_RABBITMQ_TLS_PORT" ;;
    rabbitmq-anon) echo "$PEERS_RABBITMQ_ANON_PORT $PEERS_RABBITMQ_ANON_TLS_PORT" ;;
    rabbitmq4) echo "$PEERS_RABBITMQ4_PORT $PEERS_RABBITMQ4_TLS_PORT" ;;
    proton) seq "$PEERS_PROTON_PORT" "$PEERS_PROTON_ANON_PORT" ;;
    rhea) seq "$PEERS_RHEA_PORT" "$PEERS_RHEA_NOSASL_PORT" ;;
    cbs) seq "$PEERS_CBS_PORT" "$PEERS_CBS_WSS_PORT" ;;
    haproxy) seq "$PEERS_OWN_REENCRYPT_PORT" "$PEERS_OWN_TLS_PORT" ;;
    tinyproxy) echo "$PEERS_HTTP_PROXY_PORT" ;;
    tinyproxy-auth) echo "$PEERS_HTTP_PROXY_AUTH_PORT" ;;
    socks) echo "$PEERS_SOCKS_PORT" ;;
    socks-auth) echo "$PEERS_SOCKS_AUTH_PORT" ;;
    artemis | classic | brokerj) java_ports "$1" | cut -d= -f2 ;;
    esac
}

empty_folder() { rm -rf "$1" && mkdir -p "$1"; }

# launch_rabbit NAME FIRST_PORT PLUGIN, with more settings on standard input. It takes three ports:
# plain, TLS, and one kept unused.
launch_rabbit() {
    local name=$1 port=$2 all='"configure": ".*", "write": ".*", "read": ".*"'
    # The broker knows its folder as `d`, and we as `files`.
    local d=$STATE/$name files=$STATE/$name tls=$STATE/tls spawner=(spawn "$name" env)
    if [ "$name" = rabbitmq4 ]; then
        d=/peers/$name files=$ROOT/peers/$name tls=/tls spawner=(spawn_in_root "$name")
    fi
    empty_folder "$files"
    echo "[rabbitmq_auth_mechanism_ssl,$3]." >"$files/enabled_plugins"
    # With no distribution there is no rabbitmqctl. `peers password` leaves its order in a file.
    cat >"$files/.erlang" <<END
spawn(fun Poll() ->
    case file:consult("$d/password") of
        {ok, [{User, Password}]} ->
            catch rabbit_auth_backend_internal:add_user(User, Password, <<"peers">>),
            catch rabbit_auth_backend_internal:change_password(User, Password, <<"peers">>),
            catch rabbit_auth_backend_internal:set_permissions(User, <<"/">>, <<".*">>, <<".*">>, <<".*">>, <<"peers">>),
            file:delete("$d/password");
        _ -> ok
    end,
    timer:sleep(100),
    Poll()
end).
END
    cat >"$files/definitions.json" <<END
{"vhosts": [{"name": "/"}, {"name": "$PEERS_VHOST"}, {"name": "$PEERS_FORBIDDEN_VHOST"}],
 "users": [{"name": "$PEERS_USER", "password": "$PEERS_PASSWORD", "tags": ""},
           {"name": "$PEERS_UTF8_USER", "password": "$PEERS_UTF8_PASSWORD", "tags": ""}],
 "permissions": [{"user": "$PEERS_USER", "vhost": "/", $all},
                 {"user": "$PEERS_USER", "vhost": "$PEERS_VHOST", $all},
                 {"user": "$PEERS_UTF8_USER", "vhost": "/", $all}]}
END
    cat >"$files/rabbitmq.conf" <<END
listeners.tcp.1 = 127.0.0.1:$port
listeners.ssl.1 = 127.0.0.1:$((port + 1))
distribution.listener.interface = 127.0.0.1
ssl_options.cacertfile = $tls/ca.pem
ssl_options.certfile = $tls/server.pem
ssl_options.keyfile = $tls/server.key
ssl_options.verify = verify_peer
ssl_options.fail_if_no_peer_cert = false
ssl_cert_login_from = common_name
auth_mechanisms.1 = PLAIN
auth_mechanisms.2 = AMQPLAIN
auth_mechanisms.3 = EXTERNAL
auth_mechanisms.4 = RABBIT-CR-DEMO
load_definitions = $d/definitions.json
cluster_name = peers
log.console = true
log.console.use_colors = off
log.file = false
$(cat)
END
    # No epmd (it always binds ::1 as well) and no distribution listener. Naming the node
    # on the command line makes the broker skip its own distribution setup.
    local alone="-start_epmd false -dist_listen false -erl_epmd_port $((port + 2))"
    alone+=' -kernel inet_dist_use_interface {127,0,0,1}'
    # RUNNING_UNDER_SYSTEMD makes the launcher exec the VM, so the pid is the broker's.
    "${spawner[@]}" HOME="$d" RUNNING_UNDER_SYSTEMD=true \
        ERL_EPMD_PORT=$((port + 2)) ERL_AFLAGS="$alone" ERL_CRASH_DUMP_SECONDS=0 \
        RABBITMQ_SERVER_ADDITIONAL_ERL_ARGS="-sname $name@localhost" \
        RABBITMQ_NODENAME="$name@localhost" RABBITMQ_DIST_PORT=$((port + 2)) \
        RABBITMQ_CONF_ENV_FILE="$d/none" RABBITMQ_CONFIG_FILE="$d/rabbitmq.conf" \
        RABBITMQ_ADVANCED_CONFIG_FILE="$d/advanced.config" RABBITMQ_CONFIG_FILES="$d/conf.d" \
        RABBITMQ_ENABLED_PLUGINS_FILE="$d/enabled_plugins" RABBITMQ_MNESIA_BASE="$d/db" \
        RABBITMQ_LOG_BASE="$d/log" RABBITMQ_SCHEDULER_BIND_TYPE=u \
        /usr/lib/rabbitmq/bin/rabbitmq-server
}

launch_rabbit4() {
    launch_rabbit rabbitmq4 "$PEERS_RABBITMQ4_PORT" rabbitmq_auth_backend_oauth2 <<END
auth_mechanisms.5 = ANONYMOUS
anonymous_login_user = $PEERS_USER
anonymous_login_pass = $PEERS_PASSWORD
auth_backends.1 = internal
auth_backends.2 = rabbit_auth_backend_oauth2
auth_oauth2.resource_server_id = rabbitmq
auth_oauth2.default_key = peers
auth_oauth2.signing_keys.peers = /tls/jwt.pub
auth_oauth2.algorithms.1 = RS256
# The root has no /proc to read these from.
total_memory_available_override_value = 2GB
vm_memory_calculation_strategy = allocated
END
}

launch_proton() {
    local d=$STATE/proton
    empty_folder "$d"
    printf %s "$PEERS_PASSWORD" | saslpasswd2 -c -p -f "$d/sasldb" "$PEERS_USER"
    printf %s "$PEERS_UTF8_PASSWORD" | saslpasswd2 -c -p -f "$d/sasldb" "$PEERS_UTF8_USER"
    cat >"$d/proton-server.conf" <<END
pwcheck_method: auxprop
auxprop_plugin: sasldb
sasldb_path: $d/sasldb
mech_list: ${PEERS_PROTON_MECHS:-EXTERNAL GSSAPI SCRAM-SHA-512 SCRAM-SHA-256 SCRAM-SHA-1 CRAM-MD5 PLAIN LOGIN ANONYMOUS}
END
    spawn proton env PN_SASL_CONFIG_PATH="$d" "$VENV_PY" -u "$HERE/proton_server.py"
}

launch_haproxy() {
    local d=/peers/haproxy
    local ends_tls="ssl crt $d/server.pem ca-file /tls/ca.pem verify optional"
    local reports_tls="send-proxy-v2-ssl-cn proxy-v2-options authority,crc32c"
    relay() { printf 'listen p%s\n  bind 127.0.0.1:%s %s\n  server s 127.0.0.1:%s %s\n' "$1" "$1" "$2" "$PEERS_OWN_PORT" "$3"; }
    empty_folder "$ROOT$d"
    cat "$PEERS_SERVER_CERT" "$PEERS_SERVER_KEY" >"$ROOT$d/server.pem"
    logged tls openssl req -x509 -newkey rsa:2048 -nodes -subj /CN=balancer -CA "$PEERS_CA" -CAkey "$STATE/tls/ca.key" \
        -addext basicConstraints=CA:FALSE -keyout "$ROOT$d/balancer.pem.key" -out "$ROOT$d/balancer.pem"
    {
        printf 'global\n  maxconn 256\n  nbthread 1\ndefaults\n  mode tcp\n  retries 0\n'
        printf '  timeout %s\n' 'connect 5s' 'client 10m' 'server 10m'
        relay "$PEERS_OWN_V1_PORT" "" send-proxy
        relay "$PEERS_OWN_V2_PORT" "" send-proxy-v2
        relay "$PEERS_OWN_TLS_PORT" "$ends_tls" "$reports_tls"
        relay "$PEERS_OWN_REENCRYPT_PORT" "$ends_tls" "$reports_tls ssl crt $d/balancer.pem ca-file /tls/ca.pem"
    } >"$ROOT$d/haproxy.cfg"
    spawn_in_root haproxy haproxy -db -f "$d/haproxy.cfg"
}

# launch_tinyproxy NAME [SETTING]. It connects to loopback only.
launch_tinyproxy() {
    local d=/peers/$1
    empty_folder "$ROOT$d"
    printf '%s\n' '^localhost$' '^127\.0\.0\.1$' >"$ROOT$d/hosts"
    printf '%s\n' "Port $(ports_of "$1")" 'Listen 127.0.0.1' 'Bind 127.0.0.1' 'Allow 127.0.0.1' 'Timeout 600' \
        'MaxClients 64' "Filter \"$d/hosts\"" 'FilterDefaultDeny Yes' "${2:-}" >"$ROOT$d/tinyproxy.conf"
    spawn_in_root "$1" tinyproxy -d -c "$d/tinyproxy.conf"
}

launch_socks() { spawn_in_root "$1" microsocks -i 127.0.0.1 -b 127.0.0.1 -p "$(ports_of "$1")" "${@:2}"; }

launch() {
    need_ports $(ports_of "$1")
    case $1 in
    kdc) spawn kdc krb5kdc -n -r PEERS.TEST ;;
    rabbitmq) launch_rabbit "$1" "$PEERS_RABBITMQ_PORT" rabbitmq_amqp1_0 <<<"amqp1_0.default_user = none" ;;
    rabbitmq-anon)
        launch_rabbit "$1" "$PEERS_RABBITMQ_ANON_PORT" rabbitmq_amqp1_0 <<<"amqp1_0.default_user = $PEERS_USER" ;;
    rabbitmq4) launch_rabbit4 ;;
    proton) launch_proton ;;
    rhea) spawn rhea node "$HERE/rhea_server.js" ;;
    cbs) spawn cbs node "$HERE/cbs_server.js" ;;
    haproxy) launch_haproxy ;;
    tinyproxy) launch_tinyproxy "$1" ;;
    tinyproxy-auth) launch_tinyproxy "$1" "BasicAuth $PEERS_USER $PEERS_PASSWORD" ;;
    socks) launch_socks "$1" ;;
    socks-auth) launch_socks "$1" -u "$PEERS_USER" -P "$PEERS_PASSWORD" ;;
    artemis | classic | brokerj) launch_java "$1" ;;
    esac
}

ready() {
    case $1 in
    kdc) await kdc kinit -k -t "$KRB5_CLIENT_KTNAME" "$PEERS_USER" ;;
    rabbitmq | rabbitmq-anon | proton | rhea) await "$1" $PY "$HERE/wire.py" ready "$1" ;;
    artemis | classic | brokerj) await "$1" grep -qx ready "$STATE/log/$1.log" ;;
    # RabbitMQ 4 opens its listeners last, after it has loaded its users.
    *) await "$1" listening $(ports_of "$1") ;;
    esac
}
