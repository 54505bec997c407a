# Part of `peers`: the Java brokers and clients. Each is a folder of java/, with a pom.xml, sources
# and settings. A line of java/NAME/ports is a name, an offset from the base port, and what listens there.

JAVA_BROKERS="artemis classic brokerj"

java_ports() { awk -v base="$BASE" '!/^(#|$)/ { print "PEERS_" $1 "_PORT=" base + $2 }' "$HERE/java/$1/ports"; }

java_settings() {
    local n
    printf '%s\n' "PEERS_SERVER_P12=$STATE/tls/server.p12" "PEERS_CLIENT_P12=$STATE/tls/client.p12" \
        "PEERS_TRUST_P12=$STATE/tls/trust.p12" PEERS_P12_PASSWORD=changeit
    for n in $JAVA_BROKERS; do java_ports "$n"; done
}

make_stores() {
    local d=$STATE/tls who
    [ ! -f "$PEERS_TRUST_P12" ] || return 0
    for who in server client; do
        logged tls openssl pkcs12 -export -in "$d/$who.pem" -inkey "$d/$who.key" -certfile "$d/ca.pem" \
            -name $who -passout "pass:$PEERS_P12_PASSWORD" -out "$d/$who.p12"
    done
    logged tls keytool -importcert -noprompt -alias ca -file "$d/ca.pem" -storetype PKCS12 \
        -keystore "$PEERS_TRUST_P12" -storepass "$PEERS_P12_PASSWORD"
}

# These two take the folders `from` and `to` of `install_java_peers`.
fetch_jars() {
    say "installing ${from##*/}"
    rm -rf "$to/lib"
    cat "$from/pom.xml" >"$to/pom.xml"
    logged install mvn -q -B -f "$to/pom.xml" dependency:copy-dependencies -DincludeScope=runtime -DoutputDirectory=lib
}
compile_java() { logged install javac -proc:none -encoding UTF-8 -cp "$to/lib/*" -d "$to/classes" "$from"/*.java; }

install_java_peers() {
    local n from to
    make_stores
    for n in $JAVA_BROKERS clients; do
        from=$HERE/java/$n to=$STATE/java-peers/$n
        mkdir -p "$to"
        once "$to/jars.done" "$(cksum <"$from/pom.xml")" fetch_jars
        once "$to/classes.done" "$(cat "$from/pom.xml" "$from"/*.java | cksum)" compile_java
    done
}

# Sets JAVA to the command for NAME. Its folder of java/ is on the class path, for its settings.
java_of() {
    JAVA=(java -Xmx512m -XX:TieredStopAtLevel=1 -XX:+UseSerialGC
        -cp "$STATE/java-peers/$1/classes:$HERE/java/$1:$STATE/java-peers/$1/lib/*")
}

# `Main` starts in an empty folder, and prints "ready" once all its ports listen.
launch_java() {
    local home=$STATE/java-peers/$1/home
    empty_folder "$home"
    : >"$STATE/log/$1.log"
    java_of "$1"
    spawn "$1" env -C "$home" "${JAVA[@]}" Main "$HERE/java/$1"
}
