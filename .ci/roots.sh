# shellcheck shell=bash
# Scratch Debian systems, for the scripts beside this file.

# Installs the packages that bring these commands, if those are missing.
need_commands() {
  local name missing=()
  [ "$(id -u)" = 0 ] || { echo "error: $0 needs root's rights. Run it with sudo." >&2; exit 1; }
  for name in "$@"; do command -v "$name" >/dev/null || missing+=("$name"); done
  [ ${#missing[@]} = 0 ] || { apt-get update --quiet && apt-get install --quiet --yes "${missing[@]}"; }
}

# Puts a minimal system of a Debian suite into a folder. It takes this machine's network and apt settings.
bootstrap() {
  local suite=$1 folder=$2
  need_commands debootstrap
  # It mounts /proc for a while, which must not outlast a failure.
  unshare --mount debootstrap --variant=minbase "$suite" "$folder"
  cp /etc/hosts /etc/resolv.conf "$folder/etc/"
  apt-config dump Acquire | grep -i -E 'proxy|timeout|retries|::check-' >"$folder/etc/apt/apt.conf.d/99host" || true
  cp /etc/ssl/certs/ca-certificates.crt "$folder/etc/host-certificates.crt"
}
