#!/bin/sh
# Keeps the broker's certificate, passwords and access list in ./secrets. Needs only openssl.
set -eu
cd "$(dirname "$0")"

fail() {
    echo "error: $*" >&2
    exit 1
}

check_name() {
    case $1 in
    "" | *[!A-Za-z0-9_.-]*) fail "a name may hold only letters, digits, and _ . -" ;;
    esac
}

has_account() {
    cut -d: -f1 secrets/broker/passwords | grep -qxF -e "$1"
}

# Prints the new password. Mosquitto's $6$ is salted SHA-512, which is enough for 128 random bits.
add_account() {
    check_name "$1"
    [ -f secrets/broker/passwords ] || fail "there is no broker yet. Run $0 init first."
    ! has_account "$1" || fail "the account $1 exists. Choose another name, or remove it first."
    password=$(openssl rand -hex 16) salt=$(openssl rand -hex 6)
    hash=$(printf %s "$password$salt" | openssl dgst -sha512 -binary | openssl base64 -A)
    echo "$1:\$6\$$(printf %s "$salt" | openssl base64 -A)\$$hash" >>secrets/broker/passwords
    printf '\nuser %s\n' "$1" >>secrets/broker/acl
    echo "$password"
}

allow() {
    echo "topic $1 streamsleep/$2" >>secrets/broker/acl
}

init() {
    [ ! -e secrets/scorer.env ] || fail "$PWD/secrets exists. Remove it to start over."
    names=DNS:mosquitto,DNS:localhost,IP:127.0.0.1
    for host; do
        check_name "$host"
        case $host in
        *[!0-9.]*) names=$names,DNS:$host ;;
        *) names=$names,IP:$host ;;
        esac
    done
    # The folder keeps other users of this machine out; the containers' own users must read the files.
    mkdir -p secrets/broker
    chmod 700 secrets
    set -- -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes
    said=$(
        openssl req "$@" -days 3650 -subj "/CN=streamsleep authority" -keyout secrets/ca.key -out secrets/ca.crt \
            -addext keyUsage=critical,keyCertSign 2>&1 &&
            openssl req "$@" -days 825 -subj /CN=mosquitto -CA secrets/ca.crt -CAkey secrets/ca.key \
                -keyout secrets/broker/broker.key -out secrets/broker/broker.crt -addext "subjectAltName=$names" \
                -addext basicConstraints=CA:FALSE -addext extendedKeyUsage=serverAuth 2>&1
    ) || fail "openssl (3.0 or later is needed) made no certificate: $said"
    : >secrets/broker/passwords
    : >secrets/broker/acl
    password=$(add_account scorer)
    allow readwrite "#"
    echo "STREAMSLEEP_BROKER=mqtts://scorer:$password@mosquitto:8884" >secrets/scorer.env
    chmod 644 secrets/ca.crt secrets/broker/*
}

database() {
    [ -f secrets/scorer.env ] || fail "there is no broker yet. Run $0 init first."
    [ ! -e secrets/postgres.env ] || fail "the database has a password already, in $PWD/secrets/postgres.env."
    password=$(openssl rand -hex 16)
    echo "POSTGRES_PASSWORD=$password" >secrets/postgres.env
    echo "STREAMSLEEP_STORE=postgresql://streamsleep:$password@postgres/streamsleep" >secrets/store.env
}

umask 022
case ${1:-}:$# in
init:*)
    shift
    init "$@"
    ;;
database:1)
    database
    ;;
device:2)
    add_account "$2"
    allow write "v1/$2/eeg"
    allow write "v1/$2/eeg/+"
    allow read "v1/$2/+"
    ;;
viewer:3)
    check_name "$3"
    add_account "$2"
    for leaf in stage revision hypnogram summary status nowcast trigger alarm contact event; do
        allow read "v1/$3/$leaf"
    done
    ;;
remove:2)
    has_account "$2" || fail "there is no account $2."
    passwords=$(awk -F: -v name="$2" '$1 != name ""' secrets/broker/passwords)
    acl=$(awk -v name="$2" '$1 == "user" { gone = $2 == name "" } !gone' secrets/broker/acl)
    echo "$passwords" >secrets/broker/passwords
    echo "$acl" >secrets/broker/acl
    ;;
*)
    cat >&2 <<USAGE
usage: $0 init [HOST...]        a certificate for these names or IPv4 addresses, and the scorer's account
       $0 database              a password for the PostgreSQL of fleet.yaml
       $0 device NAME           may send its own samples and read its own labels; prints the password
       $0 viewer NAME DEVICE    may read that device's labels; prints the password
       $0 remove NAME
USAGE
    exit 2
    ;;
esac
