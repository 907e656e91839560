# shellcheck shell=bash
# What the lab needs from the host and from Debian, fetched once.

cache=${XDG_CACHE_HOME:-$HOME/.cache}/rtsched

say() { echo "lab: $*" >&2; }
die() { say "$@" && exit 125; }

# need COMMAND:PACKAGE...
need() {
    local tool missing=()
    for tool; do
        command -v "${tool%:*}" >/dev/null || missing+=("${tool#*:}")
    done
    ((${#missing[@]} == 0)) || die "tools are missing: sudo apt-get install ${missing[*]}"
}

# cached NAME MAKER [ARGUMENT]...: prints the path of a cached file. If there is none, MAKER runs in
# an empty directory and leaves it there as `made`. Concurrent runs wait for one another, and an
# interrupted one leaves nothing that looks complete.
cached() (
    file=$cache/$1
    shift
    mkdir -p "$cache"
    exec 9>"$file.lock"
    flock 9
    if [[ ! -e $file ]]; then
        rm -rf "$file.partial"
        mkdir "$file.partial"
        cd "$file.partial" || exit
        "$@" >&2
        mv made "$file"
        rm -rf "$file.partial"
    fi
    echo "$file"
)

# A short name for the text of these functions and files, so that changing one renews the cache.
recipe() {
    local part
    for part; do
        declare -f "$part" || stat -Lc '%n %s %Y' "$part"
    done | sha256sum | cut -c 1-12
}

# Prints the root of a QEMU that can count instructions on several CPUs, which 7.2 cannot.
qemu_root() {
    if [[ $(/usr/bin/qemu-system-x86_64 --version) =~ version\ [1-9][0-9]\. ]]; then
        echo /
    else
        cached qemu-backport fetch_qemu
    fi
}

# Unpacks Debian 12's backport. It uses the shared libraries of the host's own QEMU, and apt keeps
# its lists here, so nothing on the host changes.
fetch_qemu() {
    local mirror package apt=(timeout 600 apt-get -qq -o APT::Sandbox::User="$(id -un)")
    need apt-get:apt dpkg-deb:dpkg
    # shellcheck disable=SC2016 # The field is apt's.
    mirror=$(apt-get indextargets --format '$(REPO_URI)' 'Origin: Debian' 'Codename: bookworm' | sed -n 1p)
    [[ $mirror ]] || die "the lab needs QEMU 10 or later, or Debian 12 to fetch it from; run apt-get update"
    mkdir -p lists/partial archives made
    echo "deb [signed-by=/usr/share/keyrings/debian-archive-keyring.gpg] $mirror bookworm-backports main" >sources
    apt+=(-o Dir::Etc::SourceList="$PWD/sources" -o Dir::Etc::SourceParts=- -o Dir::State::Lists="$PWD/lists"
        -o Dir::Cache="$PWD/archives")
    say "fetching QEMU from bookworm-backports"
    { "${apt[@]}" update && "${apt[@]}" download {qemu-system-{x86,common,data},seabios}/bookworm-backports; } ||
        die "cannot download QEMU from bookworm-backports"
    for package in ./*.deb; do dpkg-deb --extract "$package" made; done
}

# Prints a directory with `vmlinux`, and under `can` the modules for a virtual CAN bus.
kernel_files() { cached "kernel-$1" fetch_kernel "$1"; }

fetch_kernel() {
    local package offset module
    need apt-get:apt dpkg-deb:dpkg
    package=$(apt-cache search --names-only "^linux-image-${1/./\\.}\..*-rt-amd64-unsigned$" |
        cut -d ' ' -f 1 | sort -V | tail -n 1)
    [[ $package ]] || die "apt knows no PREEMPT_RT kernel $1: it is in Debian 12 and its security" \
        "updates; run apt-get update, or put such a kernel at $cache/kernel-$1/vmlinux"
    say "fetching $package"
    timeout 600 apt-get -qq -o APT::Sandbox::User="$(id -un)" download "$package" ||
        die "cannot download $package; run apt-get update and try again"
    dpkg-deb --fsys-tarfile ./*.deb | tar -x --wildcards './boot/vmlinuz-*' '*/'{can,can-raw,can-dev,vcan}'.ko*'
    mv boot/vmlinuz-* vmlinuz
    mkdir -p made/can
    find . -name '*.ko*' -not -path './made/*' | while read -r module; do
        xz -dcf "$module" >"made/can/$(basename "$module" .xz)"
    done
    # Unpacking itself would take the emulated kernel seconds at each boot. QEMU starts a bare one
    # through its PVH entry. The header's fields are in the kernel's Documentation/arch/x86/boot.rst.
    offset=$((($(od -An -tu1 -j 0x1f1 -N 1 vmlinuz) + 1) * 512 + $(od -An -tu4 -j 0x248 -N 4 vmlinuz)))
    dd if=vmlinuz of=payload status=none bs=1M iflag=skip_bytes,count_bytes skip="$offset" \
        count=$(($(od -An -tu4 -j 0x24c -N 4 vmlinuz) - 4))
    xz -dc payload >made/vmlinux 2>/dev/null || zstd -qdc payload >made/vmlinux || cp vmlinuz made/vmlinux
}
