# shellcheck shell=bash disable=SC2154 # scripts/lab sets work, kernels, cpus, slow, chance, plugin, out and time_limit.
# Runs guests. Each has four serial ports: the kernel's console, the job's output, an archive of
# /out, and the job's exit status.

kernel_options=(console=ttyS0 quiet panic=-1 mitigations=off tsc=reliable cryptomgr.notests)
declare -A guests=() relays=()

# The clients have CPU 0, and every other is isolated.
cpu_options() {
    ((cpus == 1)) || echo "isolcpus=1-$((cpus - 1)) irqaffinity=0 iomem=relaxed"
}

# An instruction takes 2 to this power of nanoseconds. The CPUs share the clock, so for each to be
# as fast as a single one at 4 ns, however busy the others are, it has to be less.
time_shift() {
    echo $((slow || cpus == 1 ? 2 : cpus == 2 ? 1 : 0))
}

# Idle time takes no instructions. The date, the random numbers and the ports owe nothing to the
# host, so that the same files give the same run. QEMU's threads wake each other at every turn, which
# costs the host less if they do not preempt each other.
start_guest() {
    local kernel=$1 home=$work/$1 image qemu label=''
    image=$(kernel_files "$kernel")/vmlinux
    qemu=$(qemu_root)/usr
    ((${#kernels[@]} == 1)) || label="[$kernel] "
    mkdir "$home"
    : >"$home/output"
    chrt --batch 0 timeout --foreground --kill-after 5 "$time_limit" \
        "$qemu/bin/qemu-system-x86_64" -L "$qemu/share/qemu" -L "$qemu/share/seabios" \
        -accel tcg,thread=single -icount "shift=$(time_shift),sleep=off" -cpu max -smp "$cpus" -m 1024 \
        -rtc base=2030-01-01,clock=vm -seed "$chance" ${plugin:+-plugin "$plugin"} \
        -nodefaults -display none -no-reboot -kernel "$image" -initrd "$work/initrd" \
        -append "${kernel_options[*]} $(cpu_options)" \
        -serial "file:$home/console" -serial "file:$home/output" -serial "file:$home/out.tgz" \
        -serial "file:$home/status" </dev/null &
    guests[$kernel]=$!
    tail -n +1 -s 0.1 --pid "$!" -f "$home/output" | sed -u "s/^/$label/" &
    relays[$kernel]=$!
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
    mkdir "$home/out" && tar -xzmf "$home/out.tgz" --no-same-owner -C "$home/out" || return 125
    if [[ $out ]]; then
        ((${#kernels[@]} == 1)) || directory+=/$kernel
        mkdir -p "$directory" && cp -a "$home/out/." "$directory" || return 125
    fi
    return "$status"
}

stop_guests() {
    ((${#guests[@]} == 0)) || kill "${guests[@]}" 2>/dev/null || true
}
