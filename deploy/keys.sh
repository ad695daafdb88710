#!/bin/sh
# keys.sh FOLDER: make a new folder for HMIRT_TLS. Whoever holds it can run code on the cluster.
set -eu
umask 077
mkdir -- "${1:?give a new folder for the keys}"
cd -- "$1"
openssl ecparam -name prime256v1 -genkey -noout -out key.pem
openssl req -x509 -new -key key.pem -subj /CN=hmirt -days 365 -out cert.pem
cp cert.pem ca.pem
