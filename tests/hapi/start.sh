#!/usr/bin/env bash
# Runs the real HAPI FHIR JPA server on 127.0.0.1, in memory, until it is interrupted.
#
#   start.sh [r4|r5] [PORT]   default: r4 on 8080; port 0 takes any free one
#   start.sh build            only downloads and compiles (about 300 MB, once)
#
# With HAPI_POSTGRESQL set to a JDBC URL, it keeps its data there, and the JVM is set to run fast
# rather than to start fast.
set -euo pipefail

here=$(cd "$(dirname "$0")" && pwd)
version=${1:-r4}
port=${2:-8080}
if [[ ! $version =~ ^(r4|r5|build)$ || ! $port =~ ^[0-9]+$ ]]; then
  echo "usage: $0 [r4|r5] [PORT], or $0 build" >&2
  exit 2
fi

has_tools() {
  command -v mvn >/dev/null && javac --release 17 -version >/dev/null 2>&1
}

if ! has_tools && [[ $(id -u) == 0 ]] && command -v apt-get >/dev/null; then
  echo "Installing Java and Maven" >&2
  apt-get update -qq >&2
  DEBIAN_FRONTEND=noninteractive apt-get install -y -qq default-jdk-headless maven >&2
fi
if ! has_tools; then
  echo "HAPI needs a JDK (17 or later) and Maven: 'sudo apt-get install default-jdk-headless maven' or 'brew install maven'." >&2
  exit 1
fi

# The build is named by its sources, so every checkout shares it and a change makes a new one.
sources=$(cat "$here/pom.xml" "$here/Hapi.java" | cksum | cut -d' ' -f1)
build=${XDG_CACHE_HOME:-$HOME/.cache}/prenota/hapi-$sources

is_built() {
  [[ -f $build/Hapi.class && -f $(cut -d: -f1 "$build/classpath") ]]
}

if ! is_built; then
  echo "Building HAPI (the first time downloads about 300 MB)" >&2
  mkdir -p "$build"
  work=$(mktemp -d "$build/work.XXXXXX")
  mvn -B -q -f "$here/pom.xml" -Daether.dependencyCollector.impl=bf -Dmaven.artifact.threads=16 \
    org.apache.maven.plugins:maven-dependency-plugin:3.8.1:build-classpath \
    -Dmdep.outputFile="$work/classpath" >&2
  javac -proc:none -nowarn -cp "$(cat "$work/classpath")" -d "$work" "$here/Hapi.java"
  mv "$work/classpath" "$work/Hapi.class" "$build"
  rmdir "$work"
fi
[[ $version == build ]] && exit 0

# One compiler tier and no bytecode verification: on few cores they cost more than they give.
tiers=1
[[ -n ${HAPI_POSTGRESQL:-} ]] && tiers=4
exec java -XX:TieredStopAtLevel=$tiers -XX:+UseSerialGC -Xms2g -Xmn768m -Xmx4g \
  -XX:MetaspaceSize=256m -XX:ReservedCodeCacheSize=256m \
  -XX:+UnlockDiagnosticVMOptions -XX:-BytecodeVerificationRemote -XX:-PrintWarnings \
  -Dorg.slf4j.simpleLogger.defaultLogLevel=error \
  -cp "$build:$(cat "$build/classpath")" Hapi "$version" "$port"
