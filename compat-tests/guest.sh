# shellcheck shell=bash
# Boots Debian's kernel under QEMU, with no network. It needs cpio, kmod and qemu-system-x86, and
# works in the current folder, where the kernel is unpacked and kept.

# new_initramfs INIT: starts a folder that holds busybox, and this script as the first process.
new_initramfs() {
    [[ -d unpacked ]] || unpack_kernel
    release=$(ls unpacked/lib/modules)
    rm -rf initramfs
    mkdir -p initramfs/{busybox,dev}
    cp unpacked/bin/busybox initramfs/busybox
    install -m 755 "$1" initramfs/init
}

# add_modules GROUP NAME...: copies modules and what they need, numbered in the order of loading.
add_modules() {
    local number=100 command path
    mkdir -p "initramfs/modules/$1"
    /sbin/modprobe --config /dev/null --dirname "$PWD/unpacked" --set-version "$release" \
        --show-depends --all "${@:2}" | awk '!seen[$2]++' | while read -r command path _; do
        [[ $command != insmod ]] || cp "$path" "initramfs/modules/$1/$((number++))-${path##*/}"
    done
}

# boot QEMU_OPTION...: shows the console, and fails unless a line of it begins with PASS.
boot() {
    (cd initramfs && find . | cpio --quiet --create --format=newc) >initramfs.cpio
    timeout 900 qemu-system-x86_64 -accel tcg -cpu max -m 1024 -nic none -no-reboot \
        -display none -monitor none -serial stdio \
        -kernel "unpacked/boot/vmlinuz-$release" -initrd initramfs.cpio \
        -append 'console=ttyS0 quiet loglevel=3 panic=-1' "$@" </dev/null | tee console.log
    grep -q '^PASS' console.log
}

unpack_kernel() {
    local image package name
    image=$(apt-cache depends linux-image-amd64 | awk '/Depends: linux-image/ { print $2 }')
    rm -rf download && mkdir download
    (cd download && apt-get -qq -o APT::Sandbox::User="$(id -un)" download "$image" busybox-static)
    for package in download/*.deb; do dpkg-deb --extract "$package" download/root; done
    # Debian 13 keeps modules and programs under /usr alone.
    for name in lib bin; do [[ -e download/root/$name ]] || ln -s usr/$name download/root/$name; done
    /sbin/depmod --basedir download/root "$(ls download/root/lib/modules)"
    mv download/root unpacked && rm -r download
}
