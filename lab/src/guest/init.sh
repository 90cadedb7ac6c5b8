#!/bin/sh
# A guest's first process. It runs what the lab sends over a serial port, beside systemd if the
# guest has that, and powers off when the lab hangs up.
export PATH=/usr/sbin:/usr/bin:/lab/bin

/usr/bin/busybox --install -s /lab/applets
PATH=$PATH:/lab/applets
mount -t proc proc /proc
mount -t sysfs sysfs /sys
mount -t devtmpfs devtmpfs /dev
mount -t tmpfs -o mode=755 tmpfs /run
mount -t cgroup2 cgroup2 /sys/fs/cgroup
mount -t bpf bpf /sys/fs/bpf
ln -s /proc/self/fd /dev/fd
echo /lab/applets/modprobe >/proc/sys/kernel/modprobe
modprobe -a virtio_pci virtio_console

# job FILES SCRIPT: answers with FILES, the status and both outputs, each before a separator.
job() {
    (set -e && eval "$2") </dev/null >"$1.out" 2>"$1.err"
    printf '\036%s\036%s\036' "$1" $?
    for file in "$1.out" "$1.err"; do
        [ ! -s "$file" ] || cat "$file"
        printf '\036'
    done
}

# spawn FILES COMMAND: prints the id of the command's process.
spawn() {
    : >"$1.status"
    : >"$1.log"
    # The substitution ends when the id has been written and its pipe is closed.
    pid=$(
        (
            set +e
            eval "exec $2" >>"$1.log" 2>&1 &
            echo $!
            exec >/dev/null 2>&1
            wait $!
            echo $? >"$1.status"
        ) &
    )
    echo "$pid"
}

serve() {
    until [ -e /dev/vport*p1 ]; do sleep 0.05; done
    # The port can be opened only once, so a pipe carries what it says to the shell.
    exec 3<>"$(echo /dev/vport*p1)"
    echo "The guest is ready."
    cat <&3 | . /dev/fd/0 >&3 3>&-
    poweroff -f
}

if [ -x /usr/lib/systemd/systemd ]; then
    serve &
    exec /usr/lib/systemd/systemd
fi
serve
