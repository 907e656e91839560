# shellcheck shell=bash
# Builds the guest's initramfs from the host's own files.

# An empty root with a merged /usr.
new_root() {
    local directory
    mkdir -p "$1"/{dev,etc,out,proc,root,run,sys}
    mkdir -m 1777 "$1/tmp"
    for directory in bin lib lib64 sbin; do
        mkdir -p "$1/usr/$directory"
        ln -s "usr/$directory" "$1/$directory"
    done
}

# add ROOT HOSTPATH GUESTPATH: copies a file or directory, and the shared libraries that it needs.
add() {
    local root=$1 source=$2 target=$1/$3 library
    [[ -e $source ]] || die "cannot add $source: no such file or directory"
    [[ $3 == */ && ! -d $source ]] && target+=${source##*/}
    mkdir -p "$(dirname "$target")"
    cp -RLT --preserve=mode,timestamps -- "$source" "$target"
    # ldd fails on whatever is not a dynamic object, which needs no library.
    { find -L "$source" -type f \( -perm -u+x -o -name '*.so*' \) -exec ldd {} + 2>/dev/null || true; } |
        sed -n 's|^\t\(.* => \)\?\(/.*\) (0x.*|\2|p' | sort -u |
        while read -r library; do
            [[ -e $root/$library ]] || install -D "$library" "$root/$library"
        done
}

# The archive depends on the files' names, modes and contents alone.
pack() (
    cd "$1" && chmod 755 . && find . -exec touch -h -d @1800000000 {} + &&
        find . -print0 | LC_ALL=C sort -z | cpio --quiet -0 -o -H newc -R 0:0 --reproducible
)

# The part of the guest that does not depend on the checkout.
base_image() {
    local tools=("$(command -v busybox)" "$(command -v cyclictest)" /usr/bin/python3)
    cached "base-$(recipe new_root add add_python make_base "${tools[@]}").cpio" make_base "${tools[@]}"
}

make_base() {
    local tool applet
    new_root root
    for tool; do
        add root "$tool" /usr/bin/
    done
    for applet in $(busybox --list); do
        [[ -e root/bin/$applet ]] || ln -s busybox "root/bin/$applet"
    done
    add_python root
    printf '%s\n' root:x:0:0::/root:/bin/sh nobody:x:65534:65534::/:/bin/sh >root/etc/passwd
    printf '%s\n' root:x:0: nogroup:x:65534: >root/etc/group
    pack root >made
}

# The core of the standard library, compiled here because the guest is slow at it.
add_python() {
    local library part
    library=$(/usr/bin/python3 -I -c 'import sysconfig; print(sysconfig.get_path("stdlib"))')
    mkdir -p "$1/$library/lib-dynload"
    cp -L "$library"/*.py "$1/$library"
    for part in "$library"/{collections,ctypes,encodings,importlib,json,logging,re,urllib} \
        "$library"/lib-dynload/{_contextvars,_ctypes,_json,_queue,_typing,mmap,resource}.*; do
        [[ ! -e $part ]] || add "$1" "$part" "$part"
    done
    find "$1/$library" -name '*.pyc' -delete
    /usr/bin/python3 -I -m compileall -q --invalidation-mode unchecked-hash -d "$library" "$1/$library"
}

# A Debian root of the host's release, so that the host's binaries run in it, with systemd as init.
systemd_image() { cached "systemd-$(recipe add make_systemd_root /etc/os-release).cpio" make_systemd_root; }

make_systemd_root() {
    need mmdebstrap:mmdebstrap
    say "building a Debian root with systemd"
    timeout 900 mmdebstrap --quiet --variant=essential --include=systemd,udev,procps \
        --hook-dir=/usr/share/mmdebstrap/hooks/merged-usr \
        "$(sed -n 's/^VERSION_CODENAME=//p' /etc/os-release)" - >root.tar ||
        die "mmdebstrap failed; it needs a Debian host, and root or user namespaces"
    mkdir root
    tar -xpf root.tar -C root --exclude='./dev/*' --exclude='./usr/lib/*/gconv' --exclude='hwdb.*' \
        --exclude='./usr/share/'{doc,info,locale,man}'/*'
    add root "$(command -v cyclictest)" /usr/bin/
    ln -s lib/systemd/systemd root/init
    # A machine that has an identity skips the questions and presets of a first boot.
    tr -d - </proc/sys/kernel/random/uuid | install -m 444 /dev/stdin root/etc/machine-id
    pack root >made
}
