# shellcheck shell=bash disable=SC2154 # scripts/lab sets work, kernels, out and time_limit.
# Runs guests. Each has four serial ports: the kernel's console, the job's output, an archive of
# /out, and the job's exit status.

kernel_options=(console=ttyS0 quiet panic=-1 mitigations=off tsc=reliable cryptomgr.notests)
declare -A guests=() relays=()

start_guest() {
    local kernel=$1 home=$work/$1 image label=''
    image=$(kernel_image "$kernel")
    ((${#kernels[@]} == 1)) || label="[$kernel] "
    mkdir "$home"
    mkfifo "$home/serial"
    tee "$home/output" <"$home/serial" | sed -u "s/^/$label/" &
    relays[$kernel]=$!
    # One instruction takes 4 ns, and idle time takes none. More than one CPU hangs in this mode.
    timeout --foreground --kill-after 5 "$time_limit" \
        qemu-system-x86_64 -accel tcg -icount shift=2,sleep=off -cpu max -smp 1 -m 1024 \
        -nodefaults -display none -no-reboot -kernel "$image" -initrd "$work/initrd" \
        -append "${kernel_options[*]}" \
        -serial "file:$home/console" -serial stdio -serial "file:$home/out.tgz" \
        -serial "file:$home/status" </dev/null >"$home/serial" &
    guests[$kernel]=$!
}

# Waits for a guest, and returns the status of its job.
finish_guest() {
    local kernel=$1 home=$work/$1 qemu=0 status='' directory=$out
    wait "${guests[$kernel]}" || qemu=$?
    unset "guests[$kernel]"
    wait "${relays[$kernel]}"
    [[ ! -s $home/status ]] || read -r status <"$home/status"
    if [[ ! $status ]]; then
        tail -n 30 "$home/console" >&2
        ((qemu != 124)) || { say "$kernel timed out after $time_limit s; see --timeout" && return 124; }
        say "$kernel stopped before its job ended; above is the end of its console"
        return 125
    fi
    if [[ $out ]]; then
        ((${#kernels[@]} == 1)) || directory+=/$kernel
        mkdir -p "$directory" && tar -xzmf "$home/out.tgz" --no-same-owner -C "$directory" || return 125
    fi
    return "$status"
}

stop_guests() {
    ((${#guests[@]} == 0)) || kill "${guests[@]}" 2>/dev/null || true
}
