# Part of `peers`: packages, keys and the Kerberos realm. Each step is skipped once it is done.

DEBS="rabbitmq-server sasl2-bin libsasl2-dev libsasl2-modules libsasl2-modules-db
      libsasl2-modules-gssapi-mit krb5-kdc krb5-admin-server krb5-user krb5-pkinit python3-uamqp
      python3-pika python3-amqp python3-gssapi python3-venv python3-dev libssl-dev pkg-config
      gcc openssl libkrb5-dev libclang-dev debootstrap"
ROOT_DEBS="rabbitmq-server haproxy tinyproxy-bin microsocks libapache-qpid-proton-j-java
           librabbitmq-client-java golang-go golang-github-azure-go-amqp-dev
           golang-github-rabbitmq-amqp091-go-dev"
PROTON_VERSION=0.40.0
PIPS="azure-servicebus==7.15.0 azure-eventhub==5.15.1 websocket-client==1.9.2"
NPMS="@azure/service-bus@7.9.5 amqplib@2.4.4 rhea@3.0.5 ws@8" # service-bus 7.10 needs Node.js 22.

# once STAMP INPUT STEP: runs STEP unless it last ran for this INPUT. File times would not do, since
# every checkout has new ones.
once() {
    [ "$(cat "$1" 2>/dev/null)" = "$2" ] && return 0
    "$3"
    echo "$2" >"$1"
}

# lacking ROOT PACKAGE...: prints those that are not installed under ROOT.
lacking() {
    local p
    for p in "${@:2}"; do
        [ "$(dpkg-query --admindir "$1/var/lib/dpkg" -W -f '${db:Status-Status}' "$p" 2>/dev/null)" = installed ] ||
            echo "$p"
    done
}

install_debs() {
    local missing=($(lacking / $DEBS))
    command -v javac >/dev/null || missing+=(default-jdk-headless)
    command -v mvn >/dev/null || missing+=(maven)
    command -v node >/dev/null || missing+=(nodejs)
    command -v npm >/dev/null || missing+=(npm)
    [ ${#missing[@]} -gt 0 ] || return 0
    say "installing ${missing[*]}"
    (
        # Package scripts must not start system services.
        policy=/usr/sbin/policy-rc.d
        if [ ! -e $policy ]; then
            trap 'rm -f $policy' EXIT
            printf '#!/bin/sh\nexit 101\n' >$policy
            chmod +x $policy
        elif $policy rabbitmq-server start >/dev/null 2>&1; then
            die "$policy lets services start; install these yourself: ${missing[*]}"
        fi
        unset "${!KRB5@}"
        logged install apt-get update
        logged install apt-get -o DPkg::Lock::Timeout=300 install -y --no-install-recommends "${missing[@]}"
    )
}

proton_has_cyrus() {
    "$VENV_PY" -c 'import proton, sys
sys.exit(not (proton.SASL.extended() and proton.SSL.present()))' 2>/dev/null
}

install_proton() {
    # Debian's own Proton is built without Cyrus SASL, so build the source release.
    proton_has_cyrus && return 0
    say "building Qpid Proton $PROTON_VERSION with Cyrus SASL"
    logged install $PY -m venv --clear "$STATE/venv"
    logged install "$VENV_PY" -m pip install --no-cache-dir --no-binary python-qpid-proton \
        "python-qpid-proton==$PROTON_VERSION"
    proton_has_cyrus || die "Proton was built without Cyrus SASL or TLS"
}

install_azure() {
    say "installing $PIPS"
    logged install $PY -m venv --clear "$STATE/azure-venv"
    logged install "$AZURE_PY" -m pip install --no-cache-dir $PIPS
}

install_node() {
    say "installing $NPMS"
    local d=$(dirname "$NODE_PATH")
    mkdir -p "$d"
    logged install npm install --prefix "$d" --cache "$d/cache" --no-audit --no-fund --ignore-scripts $NPMS
}

debian_source() { apt-get indextargets --format '$(REPO_URI)' 'Label: Debian' | sort -u | sed -n 1p; }

make_root() {
    [ -f "$ROOT/done" ] && return 0
    [ -n "$(debian_source)" ] || logged install apt-get update
    [ -n "$(debian_source)" ] || die "apt has no Debian source"
    say "making a Debian 13 root"
    # An interrupted debootstrap may have left /proc mounted in it.
    rm -rf --one-file-system "$ROOT"
    logged install debootstrap --variant=minbase trixie "$ROOT" "$(debian_source)"
    printf '#!/bin/sh\nexit 101\n' >"$ROOT/usr/sbin/policy-rc.d"
    chmod +x "$ROOT/usr/sbin/policy-rc.d"
    echo force-unsafe-io >"$ROOT/etc/dpkg/dpkg.cfg.d/throwaway"
    touch "$ROOT/done"
}

fill_root() {
    # Inside the root the keys are in /tls, and the machine's own name needs no DNS.
    cp -ru "$STATE/tls" "$ROOT/"
    echo "127.0.0.1 localhost $HOSTNAME" >"$ROOT/etc/hosts"
    set -- $(lacking "$ROOT" $ROOT_DEBS)
    [ $# -gt 0 ] || return 0
    say "installing $* in the root"
    logged install chroot "$ROOT" apt-get -o Acquire::Languages=none update
    logged install chroot "$ROOT" apt-get install -y --no-install-recommends "$@"
    logged install chroot "$ROOT" apt-get clean
}

build_java() {
    say "building the Java clients"
    logged install javac -cp "$CLASS_PATH" -d "$STATE/java" "$HERE/JavaClients.java"
}

build_go() {
    say "building the Go clients"
    cp "$HERE/go_clients.go" "$ROOT/tmp/"
    logged install chroot "$ROOT" env -i PATH=/usr/bin HOME=/tmp GOROOT="/usr/lib/$(readlink "$ROOT/usr/lib/go")" \
        GO111MODULE=off GOPATH=/usr/share/gocode GOPROXY=off GOTOOLCHAIN=local CGO_ENABLED=0 \
        go build -o /tmp/go_clients /tmp/go_clients.go
}

make_certs() {
    local d=$STATE/tls
    [ -f "$d/done" ] && return 0
    mkdir -p "$d"
    local new=(openssl req -x509 -config /dev/null -newkey rsa:2048 -nodes -days 3650)
    local leaf=(-CA "$d/ca.pem" -CAkey "$d/ca.key" -addext basicConstraints=critical,CA:FALSE
                -addext keyUsage=critical,digitalSignature,keyEncipherment)
    logged tls "${new[@]}" -subj "/CN=AMQP peers test CA" -keyout "$d/ca.key" -out "$d/ca.pem" \
        -addext basicConstraints=critical,CA:TRUE -addext keyUsage=critical,keyCertSign,cRLSign
    logged tls "${new[@]}" "${leaf[@]}" -subj /CN=localhost -keyout "$d/server.key" -out "$d/server.pem" \
        -addext extendedKeyUsage=serverAuth -addext subjectAltName=DNS:localhost,IP:127.0.0.1
    logged tls "${new[@]}" "${leaf[@]}" -subj /CN=alice -keyout "$d/client.key" -out "$d/client.pem" \
        -addext extendedKeyUsage=clientAuth
    touch "$d/done"
}

make_token_key() {
    local d=$STATE/tls
    [ -f "$d/jwt.pub" ] && return 0
    logged tls openssl genrsa -out "$d/jwt.key" 2048
    logged tls openssl rsa -in "$d/jwt.key" -pubout -out "$d/jwt.pub"
}

make_realm() {
    local d=$STATE/kdc
    mkdir -p "$d"
    cat >"$d/krb5.conf" <<END
[libdefaults]
  default_realm = PEERS.TEST
  dns_lookup_kdc = false
  dns_lookup_realm = false
  dns_uri_lookup = false
  dns_canonicalize_hostname = false
  qualify_shortname = ""
  rdns = false
  ignore_acceptor_hostname = true
  udp_preference_limit = 1
[kdcdefaults]
  kdc_listen = 127.0.0.1:$PEERS_KDC_PORT
  kdc_tcp_listen = 127.0.0.1:$PEERS_KDC_PORT
[realms]
  PEERS.TEST = {
    kdc = 127.0.0.1:$PEERS_KDC_PORT
    database_name = $d/principal
    key_stash_file = $d/stash
  }
[logging]
  kdc = FILE:$STATE/log/kdc.log
END
    export KRB5_KDC_PROFILE=$d/krb5.conf
    [ -f "$d/done" ] && return 0
    rm -f "$d"/principal* "$d/stash" "$d"/*.keytab
    logged kdc kdb5_util create -s -r PEERS.TEST -P throwaway
    local admin=(kadmin.local -r PEERS.TEST -p admin)
    logged kdc "${admin[@]}" addprinc -pw "$PEERS_PASSWORD" "$PEERS_USER"
    logged kdc "${admin[@]}" ktadd -norandkey -k "$d/alice.keytab" "$PEERS_USER"
    for name in amqp/localhost amqp/127.0.0.1 other/localhost; do
        logged kdc "${admin[@]}" addprinc -randkey $name
        logged kdc "${admin[@]}" ktadd -k "$d/amqp.keytab" $name
    done
    touch "$d/done"
}

# For `kinit -n`, which needs the KDC to have a certificate.
allow_anonymous_tickets() {
    local d=$STATE/kdc
    logged kdc openssl req -x509 -newkey rsa:2048 -nodes -days 2 -subj /CN=kdc \
        -addext subjectAltName=DNS:localhost -keyout "$d/kdc.key" -out "$d/kdc.pem"
    cat >>"$d/krb5.conf" <<END
[libdefaults]
  pkinit_anchors = FILE:$d/kdc.pem
  pkinit_eku_checking = none
  pkinit_kdc_hostname = localhost
[kdcdefaults]
  pkinit_identity = FILE:$d/kdc.pem,$d/kdc.key
  pkinit_anchors = FILE:$d/kdc.pem
END
    logged kdc kadmin.local -r PEERS.TEST -p admin addprinc -randkey WELLKNOWN/ANONYMOUS
}

install_all() {
    install_debs
    install_proton
    once "$STATE/azure-venv/done" "$PIPS" install_azure
    once "$(dirname "$NODE_PATH")/done" "$NPMS" install_node
    make_certs
    make_token_key
    make_realm
    make_root
    fill_root
    once "$STATE/java/done" "$(cksum <"$HERE/JavaClients.java")" build_java
    install_java_peers
    once "$ROOT/tmp/go_clients.done" "$(cksum <"$HERE/go_clients.go")" build_go
}
